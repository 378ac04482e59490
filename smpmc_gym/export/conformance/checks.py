"""Check a model in real play: steered through all of it, or under the policy to be returned."""

from __future__ import annotations

import copy
import random
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from smpmc_gym._budget import SHARE_FOR_PLAY
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._garbage import rarely_collected
from smpmc_gym.envs.record import Assignment
from smpmc_gym.export.conformance.forecast import Belief
from smpmc_gym.export.conformance.play import Player, RealPlay
from smpmc_gym.export.conformance.steering import Steering
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.export.standins.global_generators import sole_use
from smpmc_gym.export.state.locations import shared_state_kept
from smpmc_gym.policy.agent import Policy

_LEAST_STEPS, _LEAST_EPISODES, _PATIENCE = 600, 12, 0.25
"""Even a quick call plays so much, unless that takes more than so many seconds."""
_FEW_VARIANTS, _MOST_VARIANTS = 4, 200
_STEPS_PER_VARIANT = 100


def check_model(model: FamilyModel, steps: int, seed: int, deadline: Deadline) -> None:
    """Play about `steps` steps over some variants, steered toward their remote states."""
    chance = random.Random(seed)
    variants = model.sample_variants(min(-(-steps // _STEPS_PER_VARIANT), _MOST_VARIANTS), chance)
    share = -(-steps // len(variants))
    for assignment in variants:
        with _playing(model, assignment, chance, deadline) as play:
            steering = Steering(play.view, chance, share)
            while play.steps < share:
                play.episode(steering, max(share - play.steps, share // 2), deadline)


def check_policy(
    model: FamilyModel,
    policy: Policy,
    first: Assignment,
    seconds: float,
    among: Sequence[Assignment] | None = None,
) -> None:
    """Play a policy in the variant `first`, and in others, or only in those that it is `among`.

    `seconds` is what the call has taken.
    """
    check_player(model, _PolicyPlayer(policy, model), first, seconds, among)


def check_player(
    model: FamilyModel,
    player: Player,
    first: Assignment,
    seconds: float,
    among: Sequence[Assignment] | None = None,
) -> None:
    """Like `check_policy`, for anyone whose choices the model has."""
    chance, began = random.Random(0), time.monotonic()
    variants = model.sample_variants(_MOST_VARIANTS, chance) if among is None else among
    others = [other for other in variants if other != first]
    few, budget = min(_FEW_VARIANTS, 1 + len(others)), SHARE_FOR_PLAY * seconds
    deadline = Deadline(2 * (budget + _PATIENCE))
    with suppress(OutOfTime):
        for done, assignment in enumerate([first, *others]):
            if done >= few and time.monotonic() - began > budget:
                break
            with _playing(model, assignment, chance, Deadline()) as play:
                # The first variant gets half of the time, and all of it if it is alone.
                share = budget / (1 + bool(others)) / (len(others) if done else 1)
                least = 1 / few if done < few else 0.0
                _play_for(play, player, share, least, deadline if done else Deadline())


def _play_for(
    play: RealPlay, player: Player, seconds: float, least: float, deadline: Deadline
) -> None:
    """Play whole episodes for some seconds, and at least a share of the least that is played."""
    began = time.monotonic()
    while True:
        play.episode(player, 2**31, deadline)
        is_short = play.steps < least * _LEAST_STEPS or play.episodes < least * _LEAST_EPISODES
        if time.monotonic() - began > max(seconds, least * _PATIENCE if is_short else 0):
            return


@contextmanager
def _playing(
    model: FamilyModel, assignment: Sequence[int], chance: random.Random, deadline: Deadline
) -> Iterator[RealPlay]:
    """Yield real play, and then put back the global generators and the user's modules."""
    with sole_use(deadline), rarely_collected(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        random.seed(chance.randrange(2**32))
        np.random.seed(chance.randrange(2**32))
        play = RealPlay(model, assignment, chance.randrange(2**32))
        with shared_state_kept(play.env, model.family.source.factory):
            yield play
        play.test_frequencies()


class _PolicyPlayer:
    def __init__(self, policy: Policy, model: FamilyModel) -> None:
        self._policy, self._interface = copy.copy(policy), model.interface

    def reset(self) -> None:
        self._policy.reset()

    def act(self, observation: Any, belief: Belief) -> int:
        return self._interface.action_index(self._policy(observation))
