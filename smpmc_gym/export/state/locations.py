"""Undo what real play does to the objects, modules and classes that an environment shares."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import gymnasium as gym

from smpmc_gym.envs.instances import layers, packages_of
from smpmc_gym.envs.places import shared_places


@contextlib.contextmanager
def shared_state_kept(env: gym.Env, factory: object) -> Iterator[None]:
    """Undo at the end all changes to what an environment holds or names: its arguments too."""
    with contextlib.ExitStack() as undo:
        for place in shared_places(
            [factory, *layers(env), *map(type, layers(env))], packages_of(env)
        ):
            undo.callback(place.undo)
        yield
