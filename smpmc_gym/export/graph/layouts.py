"""Tell whether a generator with a constant seed lays out the world, once and for all episodes."""

from __future__ import annotations

import random
from collections.abc import Collection, Hashable

from smpmc_gym.envs.instances import ResetArguments
from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.runner import Runner
from smpmc_gym.export.replay.script import Masks, Stop, current, refuse
from smpmc_gym.export.state.store import State

_TRIES = 6

_Site = tuple[bool, Hashable]
"""Whether the generator has a constant seed, and the calls that lead to its draw."""


def lays_out_once(
    runner: Runner, start: ResetArguments, masks: Masks, seeded: Collection[int]
) -> bool:
    """Whether one of the scripted generators with these ids draws in the first `reset` alone.

    Every instance then has the same outcome in every episode, so that the draw is no chance.
    """
    chance, firsts, later = random.Random(0), [], set[_Site]()

    def reset(sites: set[_Site], after: State | None) -> State | None:
        def note(generator: object) -> None:
            calls = tuple((frame.f_code, frame.f_lasti) for frame in frames.callers())
            sites.add((id(generator) in seeded, calls))

        def run() -> State | None:
            current().on_draw = note
            return runner.reset(start._replace(seed=None), after)[0]

        return runner.resetting.sample(run, masks, chance)  # type: ignore[no-any-return]

    for _ in range(_TRIES):
        firsts.append(sites := set[_Site]())
        state = reset(sites, None)
        if not any(is_seeded for is_seeded, _ in sites):
            continue
        try:
            reset(later, state)
        except Stop:  # The stand-ins are made for steps, and `reset` may not take them.
            return False
    if not any(is_seeded for is_seeded, _ in set.union(*firsts) - later):
        return False
    if not all(is_seeded for is_seeded, _ in set.intersection(*firsts) - later):
        refuse(
            "draws in its first reset alone, both from a generator with a constant seed and from "
            "another. Lay the world out in the constructor, from the first"
        )
    return True
