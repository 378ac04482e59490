"""Undo what real play does to the modules, classes and closures that an environment shares."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import gymnasium as gym

from smpmc_gym.envs import user_code
from smpmc_gym.envs.instances import packages_of
from smpmc_gym.envs.places import shared_places


@contextlib.contextmanager
def shared_state_kept(env: gym.Env, factory: object) -> Iterator[None]:
    """Undo at the end all changes to the modules, classes and closures that an environment uses."""
    with contextlib.ExitStack() as undo:
        for place in shared_places([factory, *user_code.code_in(env)], packages_of(env)):
            undo.callback(place.undo)
        yield
