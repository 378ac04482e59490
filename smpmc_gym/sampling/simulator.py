"""Play single episodes in a family's real environments, and score them for several objectives."""

from __future__ import annotations

import copy
import math
import random
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit

from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.instances import generators_in, hidden_generators_in, layers, reseed
from smpmc_gym.envs.masks import read_mask
from smpmc_gym.envs.record import FamilyRecord, Variant
from smpmc_gym.evaluation.agents import Actor, Agent, checked_action
from smpmc_gym.evaluation.episodes import NumpyActions, scalar_reward
from smpmc_gym.export import draws_when_made, speed_up
from smpmc_gym.model.objectives import Objective, Return, Step
from smpmc_gym.model.tree import Leaf, Node
from smpmc_gym.policy.features import LazyFeatures
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.reading import Reader
from smpmc_gym.policy.spaces import Key
from smpmc_gym.policy.text import variant_words

LONGEST_EPISODE = 10_000
"""Where an objective has no horizon, its episode is cut off after so many steps."""
_KEPT_OPEN, _STEPS_TO_TIME = 64, 50
_NEGLIGIBLE = 1e-20
"""Under a discount, the rest of an endless episode is soon too small for a float."""
_SECONDS_A_STEP, _SECONDS_AN_ENTRY, _STEPS_A_RESET = 2e-5, 1e-6, 8
"""What a step counts as where work is counted, and not timed."""

Act = Callable[[Any, dict[str, Any]], Any]
"""Gives the action for an observation and its `info`, within one episode."""


class EpisodeCase(NamedTuple):
    """All that an episode depends on, beside the policy."""

    variant: int
    """Its index in the family."""
    seed: int


class Episode(NamedTuple):
    """How an episode went. Each tuple has an entry for each objective."""

    totals: tuple[float, ...]
    are_cut_off: tuple[bool, ...]
    steps: int
    is_terminated: bool


class Pilot(Protocol):
    """Anything that acts in episodes."""

    def begin(self, env: gym.Env, simulator: Simulator) -> Act:
        """Return what acts in a new episode."""


@dataclass
class AgentPilot:
    """Any agent, asked as its own library would ask it."""

    agent: Agent

    def begin(self, env: gym.Env, simulator: Simulator) -> Act:
        actor, space, state, starts = self._actor, env.action_space, None, True

        def act(observation: Any, info: dict[str, Any]) -> Any:
            nonlocal state, starts
            mask = read_mask(env, info) if actor.takes_masks else None
            (action, state), starts = actor(observation, state, starts, mask), False
            return checked_action(action, space)

        return act

    @cached_property
    def _actor(self) -> Actor:
        return Actor(self.agent)


@dataclass
class TreePilot:
    """A tree on the features' raw values. It is several times quicker than a `Policy`."""

    root: Node
    rows: list[list[float]] = field(default_factory=list)
    """The features and the memory state at each step of the last episode."""

    def begin(self, env: gym.Env, simulator: Simulator) -> Act:
        root, read, actions, memory = self.root, simulator.read, simulator.interface.actions, 0
        rows = self.rows = []

        def act(observation: Any, info: dict[str, Any]) -> Any:
            nonlocal memory
            row, node = read(observation), root
            row.append(memory)
            rows.append(row)
            while not isinstance(node, Leaf):
                feature, threshold, left, right = node
                node = left if row[feature] <= threshold else right
            action, memory = actions[node.action], node.next_memory
            return action if type(action) is int else copy.deepcopy(action)

        return act


@dataclass
class KeyPilot:
    """Notes the key of each observation that another pilot acts on."""

    pilot: Pilot
    keys: list[Key] = field(default_factory=list)

    def begin(self, env: gym.Env, simulator: Simulator) -> Act:
        drive = self.pilot.begin(env, simulator)

        def act(observation: Any, info: dict[str, Any]) -> Any:
            self.keys.append(simulator.interface.key(observation))
            return drive(observation, info)

        return act


@dataclass
class Extremes:
    """The range of the scores that single steps have had for one objective, and its horizon."""

    lowest: float = 0.0
    highest: float = 0.0
    horizon: float = 0
    """The longest in any variant so far. It is infinite if one has none."""

    def join(self, other: Extremes) -> None:
        self.lowest, self.highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        self.horizon = max(self.horizon, other.horizon)


class StepFailed(Exception):
    """The environment's `step` raised the exception that is this one's cause."""


class Simulator:
    """The environments of a family, which stay open between episodes. A copy opens its own."""

    def __init__(
        self,
        family: FamilyRecord,
        objectives: Sequence[Objective],
        interface: Interface,
        *,
        counts_work: bool = False,
    ) -> None:
        self.family, self.objectives, self.interface = family, objectives, interface
        self.extremes = [Extremes() for _ in objectives]
        self._counts_work, self._work = counts_work, 0.0
        self._step_work = _SECONDS_A_STEP + _SECONDS_AN_ENTRY * len(
            interface.observation_space.entries("")
        )
        self._needs_numpy_actions = False
        self.speeds_up = False
        """Whether an adapter may make the environments quicker. A claim needs them untouched."""
        self._is_sped_up = False
        self._open: dict[int, _Opened] = {}
        self._are_drawn: dict[int, bool] = {}
        self._hide_nothing: set[int] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "read"} | {"_open": {}}

    @cached_property
    def read(self) -> Reader:
        """Gives the raw values of an observation's features."""
        return self.interface.reader()

    def untouched(self) -> Simulator:
        """Return a simulator with environments of its own, which are just as the user made them."""
        plain = copy.copy(self)
        plain.speeds_up = False
        return plain

    def slowdown(self, pilot: Pilot, cases: Sequence[EpisodeCase], deadline: Deadline) -> float:
        """Return how many times as long some episodes take in the untouched environment."""
        if not self._is_sped_up or self._counts_work:
            return 1.0
        seconds = []
        with closing(self.untouched()) as plain:
            for simulator in (plain, self):
                simulator.play(pilot, cases[0], deadline, most_steps=1)
                began = time.monotonic()
                for case in cases:
                    simulator.play(pilot, case, deadline, _STEPS_TO_TIME)
                seconds.append(time.monotonic() - began)
        return max(1.0, seconds[0] / max(seconds[1], 1e-6))

    def now(self) -> float:
        """Return the time in seconds or, where a result must repeat, the work in their place."""
        return self._work if self._counts_work else time.monotonic()

    def add_work(self, seconds: float) -> None:
        """Count work that is no step of an environment."""
        self._work += seconds

    def listed_variant(self, index: int) -> Variant:
        """Return the variant at a place in the family."""
        return self.family.variant(self.family.assignment_at(index))

    def variant(self, case: EpisodeCase) -> Variant:
        """Return the variant of a case. Its seed draws a point of each `Range`."""
        variant = self.listed_variant(case.variant)
        chance, ranges = random.Random(f"point {case.seed}"), self.family.ranges.items()
        return variant._at({name: chance.uniform(span.low, span.high) for name, span in ranges})

    def play(
        self, pilot: Pilot, case: EpisodeCase, deadline: Deadline, most_steps: float = math.inf
    ) -> Episode:
        """Play one episode. It seeds the global generators, so keep those around the call.

        Raises `StepFailed`, `OutOfTime`, or `ValueError` for a score that is no finite number.
        """
        opened = self._opened(case)
        longest = max(
            horizon if horizon < math.inf else LONGEST_EPISODE for horizon in opened.horizons
        )
        most_steps = min(most_steps, longest)
        try:
            return self._episode(opened, pilot, case, deadline, most_steps)
        except StepFailed as failure:
            self.close(case.variant)
            if self._needs_numpy_actions or not str(failure.__cause__).startswith("'int' object"):
                raise
        self._needs_numpy_actions = True  # The environment calls something like `action.item()`.
        self.close()
        return self.play(pilot, case, deadline, most_steps)

    def close_if_drawn(self, case: EpisodeCase, deadline: Deadline) -> bool:
        """Close a case's environment if its constructor takes chance, and return whether it did.

        All episodes in that one would share what was drawn, however rarely that shows.
        """
        if (opened := self._open.get(case.variant)) is None or self.family.ranges:
            return False
        if case.variant not in self._are_drawn:
            make, factory = self.variant(case).make, self.family.source.factory
            self._are_drawn[case.variant] = draws_when_made(make, opened.env, factory, deadline)
        if self._are_drawn[case.variant]:
            self.close(case.variant)
        return self._are_drawn[case.variant]

    def close(self, variant: int | None = None) -> None:
        """Close the environment of one variant, or all. The next episode makes a new one."""
        for index in [*self._open] if variant is None else {variant} & self._open.keys():
            with suppress(Exception):
                self._open.pop(index).env.close()

    def _opened(self, case: EpisodeCase) -> _Opened:
        if self.family.ranges or len(self._open) > _KEPT_OPEN:
            self.close(next(iter(self._open), None))
        if case.variant not in self._open:
            _seed_globally(case.seed + 1)
            env = self.variant(case).make()
            if self.speeds_up:
                self._is_sped_up = speed_up(env)
            hidden = self._hidden_generators(env, case.variant)
            env = NumpyActions(env) if self._needs_numpy_actions else env
            opened = self._open[case.variant] = _Opened(env, self.objectives, hidden)
            for extremes, horizon in zip(self.extremes, opened.horizons, strict=True):
                extremes.horizon = max(extremes.horizon, horizon)
            self._work += 4 * _STEPS_A_RESET * self._step_work
        return self._open[case.variant]

    def _hidden_generators(self, env: gym.Env, variant: int) -> list[Any]:
        """A claim needs them seeded, or each new copy of an environment would draw the same."""
        if self.speeds_up or variant in self._hide_nothing:
            return []
        if not (hidden := hidden_generators_in(env)):
            self._hide_nothing.add(variant)
        return hidden

    def _episode(
        self,
        opened: _Opened,
        pilot: Pilot,
        case: EpisodeCase,
        deadline: Deadline,
        most_steps: float,
    ) -> Episode:
        observation, info = opened.reset(case.seed)
        act, take_step, check = pilot.begin(opened.env, self), opened.env.step, deadline.check
        sums = [_Sum(*parts) for parts in zip(self.objectives, opened.horizons, strict=True)]
        needs_steps = not all(type(objective) is Return for objective in self.objectives)
        running, steps, step, terminated = sums, 0, None, False
        while running and steps < most_steps:
            check()
            action = act(observation, info)
            try:
                observation, reward, terminated, truncated, info = take_step(action)
            except Exception as error:
                raise StepFailed from error
            steps += 1
            reward = reward if type(reward) is float else scalar_reward(reward)
            if needs_steps:
                features = LazyFeatures(self.interface.named_features, observation)
                step = Step(action, observation, features, reward, bool(terminated), info)
            running = [each for each in running if each.add(reward, step)]
            if terminated or truncated:
                running = []
        self._work += (steps + _STEPS_A_RESET) * self._step_work
        totals = tuple(map(self._total, sums, self.extremes, [case] * len(sums)))
        return Episode(totals, tuple(each in running for each in sums), steps, bool(terminated))

    def _total(self, summed: _Sum, extremes: Extremes, case: EpisodeCase) -> float:
        if not math.isfinite(summed.total):
            raise ValueError(
                f"In {variant_words(self.variant(case).params)}, the rewards of an episode add up "
                f"to {summed.total}. Each must be a finite number: look for a NaN in step."
            )
        extremes.join(Extremes(min(summed.scores, default=0), max(summed.scores, default=0)))
        return summed.total


class _Sum:
    """The discounted total of one objective, as an episode goes on."""

    __slots__ = ("_discount", "_objective", "_steps_left", "_weight", "scores", "total")

    def __init__(self, objective: Objective, horizon: float) -> None:
        self._objective, self._discount = objective, objective._measure.discount
        self._steps_left, self._weight, self.total = horizon, 1.0, 0.0
        self.scores: list[float] = []

    def add(self, reward: float, step: Step | None) -> bool:
        """Score a step, and return whether the objective goes on."""
        score, ends = (reward, False) if step is None else self._objective._score(step)
        self.scores.append(score)
        self.total += self._weight * score
        self._weight *= self._discount
        self._steps_left -= 1
        return not ends and self._steps_left > 0 and self._weight > _NEGLIGIBLE


class _Opened:
    """An environment, with the horizon that each objective has in it."""

    def __init__(self, env: gym.Env, objectives: Sequence[Objective], hidden: list[Any]) -> None:
        self.env = env
        limits = [layer for layer in layers(env) if isinstance(layer, TimeLimit)]
        own = min((limit._max_episode_steps for limit in limits), default=math.inf)
        asked = (objective.horizon for objective in objectives)
        self.horizons = [own if isinstance(h, str) else h or math.inf for h in asked]
        if max(self.horizons) > own:
            for limit in limits:
                limit._max_episode_steps = sys.maxsize
        of_gymnasium = [vars(layer).get("_np_random") for layer in layers(env)]
        self._generators = [g for g in generators_in(env) if not any(g is o for o in of_gymnasium)]
        self._generators += hidden
        if self._generators:  # One with a constant seed may lay out the world in the first reset.
            env.reset(seed=0)

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        """Begin an episode, with all its chance seeded, also what `reset(seed=...)` leaves out."""
        _seed_globally(seed)
        for number, generator in enumerate(self._generators, start=2):
            reseed(generator, (seed + number * 0x9E3779B9) % 2**32)
        return self.env.reset(seed=seed)


def _seed_globally(seed: int) -> None:
    random.seed(seed + 2**40)
    np.random.seed((seed * 0x9E3779B1 + 1) % 2**32)
