"""Hold an agent's real episodes against each model that its values rest on."""

from __future__ import annotations

from collections.abc import Sequence

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym.evaluation.chains import Asking, Measured
from smpmc_gym.evaluation.controller import AgentController
from smpmc_gym.export.conformance.checks import check_player, check_policy
from smpmc_gym.policy import Policy


def audit(asking: Asking, measured: Sequence[Measured], call: Call, *, in_all: bool = True) -> None:
    """Play first in each worst variant. Raises `ExportError` if a step does not fit its model.

    Unless the agent answers `in_all` variants, it plays only in those that Storm has checked.
    """
    affordable = budget.PLAY.of(call.deadline).remaining / budget.SHARE_FOR_PLAY
    seconds = min(call.elapsed, affordable) / len(measured)
    agent, among = asking.agent, None if in_all else list(measured[0].values)
    for each in measured:
        if isinstance(agent, Policy):
            check_policy(each.model, agent, each.worst, seconds, among)
        elif not asking.reads_masks:
            player = AgentController(agent, each.model, asking.max_memory, has_masks=False)
            check_player(each.model, player, each.worst, seconds, among)
