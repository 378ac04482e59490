"""Explain why a box fails, by as few options as possible."""

from __future__ import annotations

import math

import numpy as np

from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.mdp import Bools, Ints
from smpmc_gym.model.problem import Box
from smpmc_gym.solve.knowledge import Conflict
from smpmc_gym.solve.witnesses import Witness
from smpmc_gym.solve.workspace import Workspace

_MOST_RETRIES = 48
_MOST_WORK = 60_000_000


def explain(workspace: Workspace, witness: Witness, box: Box, cutoff: float) -> Conflict:
    """Return a conflict that covers the box, whose bound is below what the witness needs."""
    escapes, bound = _Shrinking(workspace, witness, box, witness.needs(cutoff)).run()
    excuses = workspace.rules.escapes(box, witness.variant)
    assert excuses is not None
    bound = -math.inf if witness.is_condition else bound
    return Conflict(np.union1d(escapes, excuses).astype(np.int32), bound, witness.is_condition)


class _Shrinking:
    """Invariant: without the options in `_escapes`, the best value is that of `_failing`."""

    def __init__(self, workspace: Workspace, witness: Witness, box: Box, cutoff: float) -> None:
        self._space, self._meter, self._model = workspace.space, workspace.meter, witness.model
        self._box, self._cutoff = box, cutoff
        self._loosest = workspace.rules.box & witness.variant
        self._until = self._meter.spent + _MOST_WORK
        self._failing = self._model.restrict(box)
        self._escapes = np.flatnonzero(self._loosest & ~box & self._is_reached())

    def run(self) -> tuple[Ints, float]:
        self._take_away()
        self._give_back()
        return self._escapes, self._failing.bound()

    def _is_reached(self) -> Bools:
        """The paper's conflict: parameters that no reachable state names cannot be to blame."""
        is_reached = np.zeros(len(self._space.controllable), np.bool_)
        is_reached[self._failing.parameters()] = True
        return is_reached[self._space.parameter]

    def _take_away(self) -> None:
        """From all options, remove those that the best scheduler gains most by, until it fails."""
        box, taken = self._loosest.copy(), self._escapes[:0]
        while len(taken) < len(self._escapes) and self._meter.spent < self._until:
            if not (part := self._model.restrict(box)).reaches(self._cutoff):
                self._escapes, self._failing = taken, part
                return
            culprits = self._culprits(part, box, 2 + len(taken) // 2)
            box[culprits], taken = False, np.concatenate([taken, culprits])
        if len(taken) == len(self._escapes):
            self._escapes = taken

    def _culprits(self, part: SubMDP, box: Box, count: int) -> Ints:
        advice, left = part.advise(box), self._escapes[box[self._escapes]]
        if not len(used := left[advice.used[left] > 0]):
            return left
        loss = np.minimum.reduceat(np.where(self._box, advice.loss, np.inf), self._space.start[:-1])
        gain = loss[self._space.parameter[used]] + 1e-9 * part.frame.scale * advice.used[used]
        return used[np.argsort(-gain, kind="stable")[:count]]

    def _give_back(self) -> None:
        """Return options to the box, the last taken first, as long as it still fails."""
        box, taken = self._loosest.copy(), self._escapes
        box[taken] = False
        size = len(taken) // _MOST_RETRIES + 1
        for end in range(len(taken), 0, -size):
            if self._meter.spent >= self._until:
                break
            box[group := taken[max(0, end - size) : end]] = True
            if (part := self._model.restrict(box)).reaches(self._cutoff, hastily=True):
                box[group] = False
            else:
                self._failing = part
        self._escapes = taken[~box[taken]]
