"""Audit the models that an answer rests on, within the share of a call's time that is for that."""

from __future__ import annotations

import random
import time
from collections.abc import Sequence

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym.envs.record import Assignment
from smpmc_gym.evaluation.agents import Stochastic
from smpmc_gym.evaluation.chains import Asking, Measured
from smpmc_gym.evaluation.controller import AgentController, likeliest
from smpmc_gym.export import FamilyModel
from smpmc_gym.export.conformance.checks import Audit
from smpmc_gym.export.conformance.extent import audited_share, most_playable
from smpmc_gym.export.conformance.walker import Player
from smpmc_gym.loop import Fit
from smpmc_gym.sources.family import FamilyEvidence
from smpmc_gym.sources.problem import Posed
from smpmc_gym.sources.request import Request


class Auditor:
    """The audits of one call. Each method raises `ExportError` if a step does not fit its model."""

    def __init__(self, request: Request, call: Call) -> None:
        self._call, self._spent, self._branches = call, 0.0, 0
        self._is_needless = request.held is not None and request.held.audited == 1

    def before_search(self, models: Sequence[FamilyModel]) -> None:
        """Play whole models, since a search may leave no time for that."""
        if models and not self._is_needless:
            began = time.monotonic()
            self._branches = most_playable(models)
            Audit(models, budget.first_audit(self._call.deadline, self._branches)).all_that_fits()
            self._spent = time.monotonic() - began

    def of_agent(self, asking: Asking, measured: Sequence[Measured]) -> None:
        """Play an agent's chain, first in each worst variant. One that draws may go anywhere."""
        if not self._is_needless:
            audit = self._audit([each.model for each in measured])
            for each in measured:
                player, variants = _player(asking, each.model), _variants(each, asking)
                audit.chain(each.model, player, variants, in_all=False)
            if isinstance(asking.agent, Stochastic):
                audit.everything(measured[0].worst_variant)

    def of_policy(self, posed: Posed | None, evidence: FamilyEvidence) -> float:
        """Play a policy's chain and all that its claims rest on. Return the share played."""
        if self._is_needless:
            return 1.0
        measured = evidence.measured
        models = [each.model for each in measured]
        models += [m for m in _bounding(posed) if not any(_is_same(m, own) for own in models)]
        audit = self._audit(models := list(dict.fromkeys(models)))
        asking, is_excused = Asking(evidence.policy), posed and not posed.has_all_variants
        for each in measured:
            if not each.model.is_whole or audited_share([each.model]) < 1:
                # A policy that is excused from some variants plays in those that Storm checked.
                variants = [*measured[0].values] if is_excused else _variants(each, asking)
                player = _player(asking, each.model)
                audit.chain(each.model, player, variants, in_all=not each.model.is_whole)
        audit.everything(measured[0].worst_variant)
        return audited_share(models)

    def of_refutation(self, posed: Posed) -> None:
        """Play the models on which no policy meets the demands."""
        if not self._is_needless:
            self._audit(_bounding(posed)).everything()

    def _audit(self, models: Sequence[FamilyModel]) -> Audit:
        call = self._call
        deadlines = budget.audit_deadlines(call.deadline, call.elapsed, self._spent, self._branches)
        return Audit(models, *deadlines)


def _bounding(posed: Posed | None) -> list[FamilyModel]:
    """Return the models of a search, if any claim rests on them."""
    if posed is None or posed.fit is Fit.GUESS:
        return []
    return [part.model for part in posed.models.exported]


def _variants(measured: Measured, asking: Asking) -> list[Assignment]:
    """Return the worst variant, and then the others or a sample of them."""
    others = measured.model.sample_variants(asking.max_variants, random.Random(0))
    return list(dict.fromkeys([measured.worst, *others]))


def _is_same(model: FamilyModel, other: FamilyModel) -> bool:
    """Whether two models of one call are whole, and of the same objective and variants."""
    are_whole = model.is_whole and other.is_whole
    return are_whole and model.objective is other.objective and model.has_variants_of(other)


def _player(asking: Asking, model: FamilyModel) -> Player:
    controller = AgentController(asking.agent, model, asking.max_memory, asking.reads_masks)

    def play(observation: int, memory: int, allowed: tuple[int, ...]) -> tuple[int, int]:
        offered = tuple(sorted(allowed)) if controller.takes_masks else None
        return likeliest(controller.decide(observation, memory, offered))

    return play
