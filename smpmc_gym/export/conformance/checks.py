"""The order in which an audit spends its time, so that what matters most is played first.

An agent's own chain comes first. Then each branch is played once, in some variant that has it. In a
model too large for that, each kind of branch is, and then a seeded sample. Then come the other
times, where the environment's own counter became the horizon; each branch in each variant; and
samples for the probabilities. Out of time, an audit just stops. Each model's ledger keeps what
was done, so a later audit goes on from there.
"""

from __future__ import annotations

import math
import random
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeAlias

from smpmc_gym._budget import SHORT_AUDIT
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._garbage import rarely_collected
from smpmc_gym.envs.record import Assignment, Variant
from smpmc_gym.export.conformance import tasks
from smpmc_gym.export.conformance.extent import n_playable, unplayed_variants
from smpmc_gym.export.conformance.play import Stint, real_play
from smpmc_gym.export.conformance.tape import Tape
from smpmc_gym.export.conformance.walker import Player, Walker
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.export.standins.global_generators import sole_use

_Task: TypeAlias = Callable[[Walker], bool]
"""Plays one variant, and returns whether it came to its end."""

_PLAIN_STEPS = 60
"""So many are played before anything is steered, in each of the first few variants."""
_FEW_VARIANTS, _MOST_OPEN_VARIANTS, _MOST_VARIANTS = 4, 16, 200
_SMALL = 30_000
"""With no more branches in all variants together, each variant is made only once."""
_STEPS_PER_BRANCH, _QUICKEST_STEP = 1.5, 5e-6
_SAMPLES = 600


class Audit:
    """Plays the models of one family's objectives. Raises `ExportError` on a mismatch.

    Work that cannot be finished by the deadline, and adds little, ends by `spare`.
    """

    def __init__(
        self,
        models: Sequence[FamilyModel],
        deadline: Deadline,
        spare: Deadline | None = None,
        *,
        seed: int = 0,
        most_steps: float = math.inf,
    ) -> None:
        self._models = sorted(models, key=lambda model: -len(model.mdp.target))
        self._deadline, self._spare = deadline, spare or deadline
        self._stint = Stint(deadline, most_steps)
        self._chance, self._tape = random.Random(seed), Tape(seed)
        self._began, self._visits = time.monotonic(), 0

    @property
    def steps(self) -> int:
        """How many calls of `reset` and `step` it has made."""
        return self._stint.steps

    def chain(
        self, model: FamilyModel, player: Player, variants: Sequence[Assignment], *, in_all: bool
    ) -> None:
        """Play all that an agent reaches in some variants. Unless `in_all`, a few are enough."""
        some: list[_Task] = [tasks.each_branch, tasks.to_the_horizon, tasks.sampler(_SAMPLES / 4)]
        some += self._timed(model) * in_all
        closed = 0
        with self._auditing():
            for count, assignment in enumerate(variants):
                if count == _FEW_VARIANTS and not in_all:
                    self._stint.deadline = self._spare
                with self._walker(model, assignment, player) as walker:
                    ends = [task(walker) for task in some]
                closed += all(ends)
            self._stint.deadline = self._spare
            for assignment in (
                variants[:_FEW_VARIANTS] if model.notes.has_clock and not in_all else ()
            ):
                with self._walker(model, assignment, player) as walker:
                    tasks.each_time(walker)
        model.ledger.has_whole_chain = in_all and closed == model.family.size

    def all_that_fits(self) -> None:
        """Do as `everything`, but leave to a later audit what cannot be finished."""
        self._spare = self._deadline.within(0)
        if not self._fits(len(self._models[0].mdp.target)):
            self._stint.most_steps = _SAMPLES
        self.everything()

    def everything(self, first: Variant | None = None, samples: float = _SAMPLES) -> None:
        """Play all branches of all variants that are exact, beginning with one."""
        samples /= len(self._models)  # Each is also held in the steps of the others.
        with self._auditing():
            for model in self._models:
                self._cover(model, self._variants(model, first), samples)
            for model in self._models:
                self._in_depth(model, self._variants(model, first), samples)
            self._stint.deadline = self._spare
            for model in self._models:
                variants = self._variants(model, first)
                self._sweep(model, variants, self._timed(model))
                self._sweep(model, self._in_full(model, variants), [tasks.each_branch])

    def _cover(self, model: FamilyModel, variants: list[Assignment], samples: float) -> None:
        """Play each branch once, and at each time if that can be done."""
        is_large = not self._fits(len(model.mdp.target) - len(model.ledger.played))
        is_few = len(variants) == len(self._in_full(model, variants))
        if is_few and not is_large and n_playable(model) * len(variants) <= _SMALL:
            every = [tasks.each_branch, *self._by_chance(samples, variants), *self._timed(model)]
            self._sweep(model, variants, every)
            return
        if is_large and variants:
            with self._walker(model, variants[0], None) as walker:
                tasks.each_kind(walker)
                tasks.to_the_horizon(walker)
        self._sweep(model, variants[:1], [tasks.new_branches, tasks.to_the_horizon])
        for assignment in unplayed_variants(model, variants, self._deadline):
            self._sweep(model, [assignment], [tasks.new_branches])
        if self._fits(n_playable(model) - len(model.ledger.timed)):
            self._sweep(model, variants, self._timed(model))

    def _in_depth(self, model: FamilyModel, variants: list[Assignment], samples: float) -> None:
        """Play variants that share branches. Open ones share their steps too, so they can wait."""
        variants = self._in_full(model, variants)[: _FEW_VARIANTS if model.is_lazy else None]
        self._sweep(model, variants, self._by_chance(samples, variants))
        self._sweep(model, variants, [tasks.each_branch] * (not model.is_lazy))

    def _sweep(
        self, model: FamilyModel, variants: Iterable[Assignment], some: Sequence[_Task]
    ) -> None:
        """Do in each variant those tasks that no audit has done there."""
        ledger = model.ledger
        for assignment in variants:
            if left := [task for task in some if (task.__name__, assignment) not in ledger.tried]:
                with self._walker(model, assignment, None) as walker:
                    for task in left:
                        ledger.tried[task.__name__, assignment] = task(walker)

    def _fits(self, branches: int) -> bool:
        """Whether so many may still be played, at the pace so far."""
        steps = self._stint.steps
        pace = (time.monotonic() - self._began) / steps if steps > _SAMPLES else _QUICKEST_STEP
        needed = branches * _STEPS_PER_BRANCH
        return needed * pace <= self._deadline.remaining and needed < self._stint.most_steps - steps

    def _variants(self, model: FamilyModel, first: Variant | None) -> list[Assignment]:
        """Return the exact variants, or a sample of very many, always in the same order."""
        most = _MOST_VARIANTS if model.is_lazy else model.family.max_variants
        if model.is_whole:
            others = model.sample_variants(most, random.Random(0))
        else:
            others = model.exact_variants(random.Random(0))
        with suppress(ValueError):  # A model of a range may lack that point.
            if first is not None and model.is_exact_in(
                own := model.family.assignment_at_points(first)
            ):
                others = [own, *others]
        return list(dict.fromkeys(others))

    @staticmethod
    def _in_full(model: FamilyModel, variants: list[Assignment]) -> list[Assignment]:
        return variants[: _MOST_OPEN_VARIANTS if model.is_lazy else _MOST_VARIANTS]

    @staticmethod
    def _by_chance(samples: float, variants: list[Assignment]) -> list[_Task]:
        return [tasks.to_the_horizon, tasks.sampler(samples / max(len(variants), 1))]

    @staticmethod
    def _timed(model: FamilyModel) -> list[_Task]:
        return [tasks.each_time] * model.notes.has_clock

    @contextmanager
    def _auditing(self) -> Iterator[None]:
        self._stint.deadline = self._deadline
        quiet = warnings.catch_warnings(action="ignore")
        with suppress(OutOfTime), sole_use(self._deadline), rarely_collected(), quiet:
            yield

    @contextmanager
    def _walker(
        self, lead: FamilyModel, assignment: Assignment, player: Player | None
    ) -> Iterator[Walker]:
        """Make a variant, play it a little as it is, and then steer it."""
        self._stint.deadline.check()
        others = [m for m in self._models if m is not lead and _can_follow(m, lead, assignment)]
        with real_play([lead, *others], assignment, self._tape, self._chance, self._stint) as play:
            walker = Walker(play, self._chance, player)
            self._visits += 1
            walker.roam(_PLAIN_STEPS if self._visits <= _FEW_VARIANTS else 1)
            play.steer()
            yield walker


def check_model(model: FamilyModel, steps: int, seed: int, deadline: Deadline) -> None:
    """Audit a whole model briefly, for some steps at most."""
    Audit([model], SHORT_AUDIT.of(deadline), seed=seed, most_steps=steps).everything()


def _can_follow(model: FamilyModel, lead: FamilyModel, assignment: Assignment) -> bool:
    """Whether the same real episodes serve both models."""
    return (
        model.objective.horizon == lead.objective.horizon
        and model.has_variants_of(lead)
        and (model.is_exact_in(assignment) and lead.is_exact_in(assignment))
    )
