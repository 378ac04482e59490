"""Explain why a box fails, by as few options as possible."""

from __future__ import annotations

import numpy as np

from smpmc_gym.model.mdp import Bools, Ints
from smpmc_gym.model.problem import Box
from smpmc_gym.solve.board import Conflict
from smpmc_gym.solve.workspace import Witness, Workspace

_MOST_RETRIES = 48


def explain(workspace: Workspace, witness: Witness, box: Box, cutoff: float) -> Conflict:
    """Return a conflict that covers the box, whose bound in the witness is below the cutoff."""
    space, loosest = workspace.space, workspace.rules.box & witness.variant
    failing = witness.model.restrict(box)
    is_reached = np.zeros(len(space.controllable), np.bool_)
    is_reached[failing.parameters()] = True
    suspects = loosest & ~box & is_reached[space.parameter]
    taken, bound = _take_away(workspace, witness, box, suspects, cutoff)
    escapes, bound = _give_back(witness, loosest, taken, bound, cutoff)
    excuses = workspace.rules.escapes(box, witness.variant)
    assert excuses is not None
    return Conflict(np.union1d(escapes, excuses).astype(np.int32), bound)


def _take_away(
    workspace: Workspace, witness: Witness, box: Box, suspects: Bools, cutoff: float
) -> tuple[Ints, float]:
    """From all options, remove the suspects that the best scheduler gains most by, until it fails."""
    space, current = workspace.space, workspace.rules.box & witness.variant
    taken = np.zeros(0, np.int64)
    while (bound := (part := witness.model.restrict(current)).bound()) >= cutoff:
        left = np.flatnonzero(suspects & current)
        if not len(left):  # Rounding has lifted it over the cutoff.
            return taken, witness.model.restrict(box).bound()
        advice = part.advise(current)
        if len(used := left[advice.used[left] > 0]):
            loss = np.minimum.reduceat(np.where(box, advice.loss, np.inf), space.start[:-1])
            gain = loss[space.parameter[used]] + 1e-9 * part.frame.scale * advice.used[used]
            left = used[np.argsort(-gain, kind="stable")[: 2 + len(taken) // 2]]
        current[left] = False
        taken = np.concatenate([taken, left])
    return taken, bound


def _give_back(
    witness: Witness, loosest: Box, taken: Ints, bound: float, cutoff: float
) -> tuple[Ints, float]:
    """Return options to the box, the last taken first, as long as it still fails."""
    current = loosest.copy()
    current[taken] = False
    n_groups = min(len(taken), _MOST_RETRIES)
    for group in np.array_split(taken[::-1], n_groups) if n_groups else ():
        current[group] = True
        if (looser := witness.model.restrict(current).bound()) < cutoff:
            bound = looser
        else:
            current[group] = False
    return taken[~current[taken]], bound
