"""Branch and bound over boxes of tables, split where the best schedulers disagree.

A box is dropped if some witness bounds it below the cutoff. Otherwise each witness has a best
scheduler, which may pick other options in states that look alike. If all agree, they are a table,
which is offered. If not, the box is split on the parameter whose disagreement costs most. The open
boxes cover all tables that may meet the cutoff, so the highest of their bounds is one for all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from smpmc_gym.check.advice import round_off
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.mdp import NONE, Floats, Ints
from smpmc_gym.model.problem import Box
from smpmc_gym.solve.portfolio.strategy import Strategy, share_alternate
from smpmc_gym.solve.witnesses import Witness
from smpmc_gym.solve.workspace import Workspace

_HUGE = 1e200
_TRIAL_SHARE = 0.15
"""How much of the work may go into rounded schedulers that are not known to be good."""
_LONG_PROOF = 1_500_000_000
_PROBES = 5
_LEAST_PROGRESS = 0.01
_OF_SLACK = 0.003
"""A split is chosen by what it takes from the slack of a bound, so values must be finer."""


class _BestScheduler(NamedTuple):
    """A witness's best scheduler. It stays the best in a smaller box that keeps what it uses."""

    base: SubMDP
    value: float
    bound: float
    """The same as `value`, or infinity if that is only an estimate."""
    used: Ints
    touched: Ints
    score: Floats  # [touched]


@dataclass
class Region:
    """A box of tables that is still to be searched, of which none is worth more than `bound`."""

    box: Box
    bound: float = math.inf
    depth: int = 0
    probed_depth: int = 0
    """Above this depth, several splits are tried out before one is taken."""
    schedulers: dict[Witness, _BestScheduler] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[Box, float, int, int]]:
        return Region, (self.box, self.bound, self.depth, self.probed_depth)


class Refinement(Strategy[Region]):
    """Abstraction refinement: bound a box in each witness, try its rounding, and split it."""

    seeks_trees, is_complete = False, True

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._credit = 0.0
        self._work = self._refuted = 0

    def start(self) -> list[Region]:
        return [Region(self.workspace.symmetry.box)]

    def share(self, parts: list[Region], takers: int) -> list[Region]:
        return share_alternate(parts, takers)

    def advance(self, parts: list[Region], until: int) -> None:
        meter = self.workspace.meter
        while parts and self.knowledge.wants_table and (before := meter.spent) < until:
            parts[-1:] = children = self._refine(parts[-1])
            self._credit += _TRIAL_SHARE * (meter.spent - before)
            self._work += meter.spent - before
            self._refuted += not children
            if self._work > _LONG_PROOF and self._refuted >= _PROBES * 4:
                self._start_over(parts)

    def _start_over(self, parts: list[Region]) -> None:
        """Restart a long proof that is still in its first half, with better first splits."""
        if len(parts) > 1 and (first := parts[0]).depth == 1 and not first.probed_depth:
            depth = max(4, (self._refuted // _PROBES).bit_length() - 1)
            bound = max(part.bound for part in parts)
            parts[:] = [Region(self.workspace.symmetry.box, bound, probed_depth=depth)]

    def _refine(self, region: Region) -> list[Region]:
        """Return regions that hold all of this one's policies that meet the cutoff."""
        workspace, cutoff = self.workspace, self.knowledge.table_cutoff
        workspace.meter.charge(30_000 + 10 * len(region.box))
        if region.bound < cutoff or (box := workspace.rules.narrow(region.box)) is None:
            return []
        schedulers = self._schedulers(box, region.schedulers, cutoff)
        if schedulers is None:
            return []
        bound = min([region.bound, *(s.bound for w, s in schedulers.items() if not w.is_condition)])
        score = self._score(schedulers, cutoff)
        rounded, lowest = round_off(workspace.space.start, box, score)
        is_disputed = bool((lowest > 0).any())
        is_worth_trying = not is_disputed or self._credit >= 0
        if is_worth_trying and self._try(self._completed(box, rounded, score), cutoff):
            return [replace(region, box=box, bound=bound, schedulers=schedulers)]
        if is_disputed:
            merit = self._merits(box & ~rounded, score, lowest)
            parameter = int(merit.argmax())
            if region.depth < region.probed_depth:
                parameter = self._probed(box, schedulers, score, merit)
        elif (parameter := self._undisputed(box, schedulers)) == NONE:
            return []
        halves = self._halves(box, parameter, score)
        return [Region(h, bound, region.depth + 1, region.probed_depth, schedulers) for h in halves]

    def _merits(self, others: Box, score: Floats, lowest: Floats) -> Floats:
        """Guess by parameter how much its split lowers the bound of both halves; -1 for nothing."""
        starts = self.workspace.space.start[:-1]
        second = np.minimum.reduceat(np.where(others, score, _HUGE), starts)
        return np.where(lowest > 0, second * np.cbrt(np.minimum(np.abs(lowest), _HUGE)), -1)

    def _probed(
        self, box: Box, schedulers: dict[Witness, _BestScheduler], score: Floats, merit: Floats
    ) -> int:
        """Return the parameter, of those with most merit, whose split does lower them most."""
        cutoff = self.knowledge.table_cutoff

        def progress(half: Box) -> float:
            if (after := self._schedulers(half, schedulers, cutoff)) is None:
                return 1.0
            shares = [
                (best.value - after[witness].value) / slack
                for witness, best in schedulers.items()
                if witness in after and 0 < (slack := best.value - witness.needs(cutoff)) < math.inf
            ]
            return max([_LEAST_PROGRESS, *shares])

        ranked = [p for p in np.argsort(-merit, kind="stable")[:_PROBES].tolist() if merit[p] >= 0]
        return int(max(ranked, key=lambda p: math.prod(map(progress, self._halves(box, p, score)))))

    def _halves(self, box: Box, parameter: int, score: Floats) -> list[Box]:
        """Return the box without the parameter's best options, and the box with just those."""
        space = self.workspace.space
        options = space.kept(box, parameter)
        scores = score[options]
        best = options[scores <= min(scores.tolist())]
        best = best if len(best) < len(options) else best[:1]
        inside, outside = space.split(box, best)
        if len(images := self.workspace.symmetry.images(box, best)) == len(best):
            return [outside, inside]
        outside[images] = False
        return [outside, inside] if space.counts(outside).all() else [inside]

    def _schedulers(
        self, box: Box, known: dict[Witness, _BestScheduler], cutoff: float
    ) -> dict[Witness, _BestScheduler] | None:
        schedulers = {}
        for witness in self.workspace.obligations(box):
            best, needed = known.get(witness), witness.needs(cutoff)
            if best is None or best.value < needed <= best.bound or not box[best.used].all():
                base = witness.model if best is None else best.base
                best = self._scheduler(base, box & witness.variant, needed)
            if best is None or best.bound < needed:
                self.workspace.promote(witness)
                return None
            schedulers[witness] = best
        return schedulers

    def _scheduler(self, base: SubMDP, box: Box, cutoff: float) -> _BestScheduler | None:
        part = base.restrict(box)
        if not part.reaches(cutoff):
            return None
        value = part.estimate_within(_OF_SLACK * (part.estimate() - cutoff))
        advice = part.advise(box)
        (touched,) = advice.missed.nonzero()
        score = (
            np.maximum(advice.loss[touched], 0) + 1e-9 * part.frame.scale * advice.missed[touched]
        )
        base = part.contracted() if 2 * part.size < base.size else base
        return _BestScheduler(
            base,
            value,
            value if part.is_exact else math.inf,
            advice.used.nonzero()[0],
            touched,
            score,
        )

    def _score(self, schedulers: dict[Witness, _BestScheduler], cutoff: float) -> Floats:
        """Add up what each option costs the witnesses, as a share of what they have to spare."""
        score = np.zeros(len(self.workspace.rules.box))
        if len(schedulers) == 1 and not self.workspace.conditions:
            (best,) = schedulers.values()
            score[best.touched] = best.score
            return score
        prices = np.array([self.workspace.penalty.price(witness) for witness in schedulers])
        spare = prices * [max(best.value - w.needs(cutoff), 0) for w, best in schedulers.items()]
        if len(spare) > 1 and 0 < spare.max() < 1e300:
            weights = spare.max() / (spare + 0.02 * spare.max())
        else:
            weights = np.ones(len(spare))
        for best, weight in zip(schedulers.values(), prices * weights, strict=True):
            score[best.touched] += weight * best.score
        return score

    def _completed(self, box: Box, rounded: Box, score: Floats) -> Box:
        """Return the rounded policy, with the prior's options where the schedulers do not care."""
        space = self.workspace.space
        if not len(score):
            return rounded
        is_best = score <= score[rounded][space.parameter]
        return self.workspace.rounded(box & is_best, self.workspace.prior)

    def _try(self, policy: Box, cutoff: float) -> bool:
        """Return whether the trial brought news: a better policy, or a witness for this region."""
        workspace, before = self.workspace, self.workspace.meter.spent
        if not workspace.rules.allows(policy):
            return False
        known = len(self.knowledge.witnesses)
        is_found = workspace.offer(policy, cutoff) is None
        self._credit -= workspace.meter.spent - before
        return is_found or len(self.knowledge.witnesses) > known

    def _undisputed(self, box: Box, schedulers: dict[Witness, _BestScheduler]) -> int:
        """Return a parameter that may still matter, though no scheduler has shown it."""
        workspace = self.workspace
        is_open = (workspace.space.counts(box) > 1) & workspace.space.controllable
        is_used = np.zeros(len(is_open), np.bool_)
        for best in schedulers.values():
            is_used[workspace.space.parameter[best.used]] = True
        for wanted in (workspace.rules.constrained & is_used, workspace.rules.constrained, is_used):
            if (is_open & wanted).any():
                return int((is_open & wanted).argmax())
        named = workspace.reached_parameters(box)
        return next(iter(named[is_open[named]].tolist()), NONE)
