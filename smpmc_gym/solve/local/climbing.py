"""Local search over tables: policy improvement on the witnesses, with random restarts.

Each step works out to first order what every option would gain, and switches those that gain most.
States that look alike must switch together, so a switch can lose after all, and is kept only if the
score rises. At a local optimum the table is offered, and some of its options are drawn anew.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from smpmc_gym.check.advice import round_off
from smpmc_gym.model.mdp import Ints
from smpmc_gym.model.problem import Box
from smpmc_gym.solve.local.guidance import DISCOUNTS, Guide
from smpmc_gym.solve.portfolio.strategy import Strategy

_SINGLE_TRIES = 6
_KICKS_PER_RUN = 12
_HEAD_START = 16


@dataclass
class Climb:
    """The state of one hill climber, across its restarts."""

    rng: np.random.Generator
    runs: int = 0
    kicks: int = 0
    policy: Box | None = None
    summit: Box | None = None
    """The best local optimum of this run."""
    stride: int = 1 << 30
    is_steep: bool = False
    """Whether each step so far has gained a notable part of the question's tolerance."""


class Climbing(Strategy[Climb]):
    """Switches the options that gain most to first order, until none does."""

    seeks_trees, is_complete = False, False

    def start(self) -> list[Climb]:
        has_choice = self.workspace.space.controllable.any()
        is_steep = self.knowledge.question.tolerance is not None
        return [Climb(self.workspace.rng.spawn(1)[0], is_steep=is_steep)] if has_choice else []

    def promise(self, parts: list[Climb], spent: int) -> float:
        """Return more during a steep ascent, since trees are measured against the best table."""
        return _HEAD_START if any(climb.is_steep for climb in parts) else 1.0

    def share(self, parts: list[Climb], takers: int) -> list[Climb]:
        if takers > 1 and len(parts) == 1:
            parts.append(Climb(parts[-1].rng.spawn(1)[0], runs=parts[-1].runs + 1))
        return [parts.pop()]

    def advance(self, parts: list[Climb], until: int) -> None:
        climb = parts[-1]
        while self.knowledge.wants_table and self.workspace.meter.spent < until:
            self.workspace.meter.charge(50_000)
            guide = Guide(self.workspace, DISCOUNTS[climb.runs % len(DISCOUNTS)])
            if climb.policy is None:
                climb.policy = self._first(climb)
            if (better := self._step(climb, climb.policy, guide)) is not None:
                climb.policy = better
            elif not self._brings_witness(climb.policy):
                climb.is_steep = False
                self._kick(climb, climb.policy, guide)

    def _first(self, climb: Climb) -> Box:
        workspace = self.workspace
        if climb.runs % 3 == 1 and self.knowledge.best is not None:
            return self.knowledge.best.policy
        score = climb.rng.random(len(workspace.prior)) if climb.runs % 3 == 2 else workspace.prior
        return workspace.rounded(workspace.symmetry.box, score)

    def _step(self, climb: Climb, policy: Box, guide: Guide) -> Box | None:
        """Switch the options that promise most: many at once if that works, or else one."""
        space, box = self.workspace.space, self.workspace.symmetry.box
        height, loss = guide.height(policy), guide.losses(policy)
        best, lowest = round_off(space.start, box, loss)
        is_gain = (lowest < -1e-12 * abs(height)) & np.isfinite(lowest)  # Infinite: no choice.
        gaining = np.flatnonzero(is_gain & space.controllable)
        switches = np.flatnonzero(best)[gaining[np.argsort(lowest[gaining], kind="stable")]]
        stride = min(2 * climb.stride, len(switches))
        trials = [switches[: stride >> k] for k in range(stride.bit_length())]
        trials += [switches[i : i + 1] for i in range(1, min(len(switches), _SINGLE_TRIES))]
        for options in trials:
            if (new := guide.height(trial := self._with(policy, options), height)) > height:
                climb.stride = len(options)
                tolerance = self.knowledge.question.tolerance or 0.0
                if climb.is_steep and new - height < max(tolerance / 10, 1e-4) * abs(height):
                    climb.is_steep = self._brings_witness(trial)
                return trial
        return None

    def _with(self, policy: Box, options: Ints) -> Box:
        space = self.workspace.space
        is_changed = np.zeros(len(space.controllable), np.bool_)
        is_changed[space.parameter[options]] = True
        changed = policy & ~is_changed[space.parameter]
        changed[options] = True
        return changed

    def _brings_witness(self, policy: Box) -> bool:
        known = len(self.knowledge.witnesses)
        if self.workspace.rules.allows(policy):
            self.workspace.offer(policy, self.knowledge.table_cutoff)
        return len(self.knowledge.witnesses) > known

    def _kick(self, climb: Climb, policy: Box, guide: Guide) -> None:
        """Leave a local optimum for a random policy near the best of this run, or start anew."""
        workspace, rng = self.workspace, climb.rng
        climb.kicks, climb.stride = climb.kicks + 1, 1 << 30
        height, record = guide.height(policy), -math.inf
        if climb.summit is not None:
            record = guide.height(climb.summit)
        if climb.summit is None or height >= record:
            climb.summit, climb.kicks = policy, climb.kicks if height <= record else 0
        if climb.kicks > _KICKS_PER_RUN * (1 + climb.runs // len(DISCOUNTS)):
            climb.runs, climb.kicks, climb.policy, climb.summit = climb.runs + 1, 0, None, None
            return
        space = workspace.space
        reached = workspace.witnesses[0].model.restrict(climb.summit).parameters()
        chance = np.full(len(space.controllable), rng.choice([0.0, 0.3]))
        chance[reached] = rng.choice([1.5, 3, 6]) / max(1, len(reached))
        is_free = (rng.random(len(chance)) < chance)[space.parameter]
        box = climb.summit | (workspace.symmetry.box & is_free)
        climb.policy = workspace.rounded(box, rng.random(len(box)))
