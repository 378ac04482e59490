"""A smooth score of policies on the witnesses, for local searches to follow."""

from __future__ import annotations

import math

import numpy as np

from smpmc_gym.model.mdp import Floats
from smpmc_gym.model.problem import Box
from smpmc_gym.solve.workspace import Workspace

DISCOUNTS = (1.0, 0.98, 0.999, 0.9)
"""No discount suits all models, so runs take them in turn."""
_PRECISION = 1e-5
_OF_MEAN = 0.2
_MOST_ADVISERS = 8


class Guide:
    """Scores by the worst witness, and a little by the mean, so that others are not neglected."""

    def __init__(self, workspace: Workspace, discount: float) -> None:
        self._workspace, self._discount = workspace, discount

    def height(self, policy: Box, to_beat: float = -math.inf) -> float:
        """Return the score, or minus infinity once it seems not to beat the given one."""
        workspace = self._workspace
        if not workspace.rules.allows(policy):
            return -math.inf
        values = []
        for witness in workspace.binding(policy):
            values.append(witness.guide(self._discount).restrict(policy).estimate(_PRECISION))
            if values[-1] < to_beat - 2 * _OF_MEAN * abs(to_beat):
                workspace.promote(witness)
                return -math.inf
        if not values:
            return 0.0
        return (1 - _OF_MEAN) * min(values) + _OF_MEAN * math.fsum(values) / len(values)

    def losses(self, policy: Box, spread: float = 0.0) -> Floats:
        """Return what the score loses, to first order, by each option in place of the policy's."""
        workspace, loss = self._workspace, np.zeros(len(policy))
        witnesses = workspace.binding(policy)
        if len(witnesses) > 1:
            witnesses.sort(
                key=lambda w: w.guide(self._discount).restrict(policy).estimate(_PRECISION)
            )
        for rank, witness in enumerate(witnesses[:_MOST_ADVISERS]):
            domain = workspace.rules.box & witness.variant
            advice = witness.guide(self._discount).deviations(policy, domain, spread)
            loss += advice.loss / (1 + rank)
        return loss
