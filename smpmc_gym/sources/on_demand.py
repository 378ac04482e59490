"""The source for a family whose whole model does not fit the time.

Its relaxation is what has been explored: some variants, the witnesses, and of a large one some
part. A policy is checked on its own chain, which export follows through every variant. Then more
is explored where the policy did worst.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.constraints.observations import Observations
from smpmc_gym.envs.family import record_of
from smpmc_gym.envs.record import Assignment
from smpmc_gym.errors import SmpmcError, Undecided
from smpmc_gym.evaluation.agents import Agent
from smpmc_gym.evaluation.chains import Asking, Chains, MaskedAction, Measured
from smpmc_gym.evaluation.controller import AgentController
from smpmc_gym.export import Edge, FamilyExport, FamilyModel, Guide, TooLargeError, warn_about
from smpmc_gym.loop import Fit, Rounds, Searched
from smpmc_gym.model.equality import are_equal
from smpmc_gym.policy import Policy
from smpmc_gym.policy.interface import InterfaceFeatures
from smpmc_gym.sources.family import FamilyEvidence, FamilySource, evidence_of_search
from smpmc_gym.sources.problem import Posed, on_observations
from smpmc_gym.sources.request import Request

_MOST_IDLE_ROUNDS = 4
_MOST_NEW_WITNESSES = 4


class OnDemand(FamilySource):
    """Explores a family only as far as the search and the checks need it."""

    PROVED_ON = "some of the variants. On all of them"

    def __init__(self, request: Request, call: Call, export: FamilyExport) -> None:
        super().__init__(request, call)
        self._export, self._too_large = export, export.too_large
        self._guide = _any_action if request.start is None else _without_memory(request.start)
        self._imitates = request.start is not None
        self._has_begun = self._is_stuck = False
        self._idle_rounds, self._round_began = 0, time.monotonic()
        self._record: tuple[float, int | None] | None = None
        """The value and the size of the best policy, a round ago."""

    def relaxation(self, best: FamilyEvidence | None) -> Posed:
        """Return the problem on what is explored. With a `start`, the first is on its own chain."""
        self._round_began = time.monotonic()
        start = self.request.start if best is None else best.policy
        if self._imitates:
            with suppress(TooLargeError):
                chain = self._export.followed(self._guide, self.request.features, Edge.MASKED)
                return self._partial(chain, start, Fit.GUESS)
            self._imitates = False
        if not self._has_begun:
            self._begin()
        models, is_exact = self._export.explored()
        if all(model.is_whole for model in models):
            warn_about(*models)
            return self._posed(models, start)
        has_mean = any(demand.mean for demand in self.request.demands)
        return self._partial(models, start, Fit.BOUND if is_exact and not has_mean else Fit.GUESS)

    def check(self, searched: Searched[Posed]) -> FamilyEvidence | None:
        """Follow the policy through every variant until its chain closes, and solve that."""
        if searched.relaxation.fit is Fit.EXACT:
            return evidence_of_search(searched)
        assert searched.solution is not None
        policy = searched.relaxation.policy_of(searched.solution)
        self._guide = AgentController(policy).guide
        try:
            chains = self.chains(Asking(policy))
        except MaskedAction:
            return None
        except TooLargeError as error:
            self._too_large, self._is_stuck = self._too_large or error, not self._imitates
            return None
        policy = on_observations(policy, Observations.of([each.model for each in chains])[0])
        return FamilyEvidence.of(policy, self.measure(chains, thorough=True))

    def chains(self, asking: Asking) -> list[Chains]:
        agent, features = asking.agent, self.request.features
        if isinstance(agent, Policy):
            features = InterfaceFeatures(agent.interface)
        models = self._export.followed(AgentController(agent).guide, features, Edge.MASKED)
        return self._chains_in(models, asking)

    def refine(self, rounds: Rounds[Posed, FamilyEvidence]) -> bool:
        assert rounds.searched is not None
        if self._is_stuck or rounds.searched.relaxation.fit is Fit.EXACT:
            return False
        if rounds.is_settled or self._idle_rounds >= _MOST_IDLE_ROUNDS:
            return self._completes()
        if self._imitates:
            self._imitates = False
            return True
        deadline = self.call.deadline
        if rounds.best and deadline.remaining < (time.monotonic() - self._round_began) / 2:
            return False
        worst = self._worst_variants(rounds.latest.evidence.measured if rounds.latest else [])
        has_grown = self._widen(worst, budget.EXPLORING.of(deadline))
        best = None if rounds.best is None else rounds.best.evidence
        record, self._record = self._record, None if best is None else (best.value, best.nodes)
        # Until there is a policy, only a deadline ends the rounds.
        goes_on = (
            has_grown or record != self._record or (not best and deadline.remaining < math.inf)
        )
        self._idle_rounds = 0 if goes_on else self._idle_rounds + 1
        return True

    def undecided(self, rounds: Rounds[Posed, FamilyEvidence]) -> SmpmcError:
        return self._too_large or undecided_in_export(self.request, self.call, self._export)

    def _partial(self, models: Sequence[FamilyModel], start: Agent | None, fit: Fit) -> Posed:
        return replace(self._posed(models, start), fit=fit, allowance=budget.SEARCH_ON_A_PART)

    def _begin(self) -> None:
        """With no start to follow, what the whole export has left is enough for a first policy."""
        self._has_begun, deadline = True, self.call.deadline
        has_enough = self.request.start is None and self._export.has_a_large_part
        self._widen([], Deadline(0) if has_enough else budget.EXPLORING.of(deadline))
        if self._export.is_empty:
            self._widen([], budget.FIRST_WITNESS.of(deadline))

    def _widen(self, variants: Iterable[Assignment], deadline: Deadline) -> bool:
        try:
            return self._export.widen(self._guide, variants, deadline)
        except TooLargeError as error:
            self._too_large = self._too_large or error
            raise OutOfTime from None

    def _completes(self) -> bool:
        """Try briefly for all other variants, with which a last round can explain the answer."""
        if self._too_large is not None:
            return False
        variants = record_of(self.request.family).assignments()
        self._widen(variants, until := budget.COMPLETING.of(self.call.deadline))
        self._imitates, self._has_begun = False, True
        until.check()
        return all(model.is_whole for model in self._export.explored()[0])

    def _worst_variants(self, measured: Sequence[Measured]) -> list[Assignment]:
        """Return the variants in which a policy misses a limit, and some where it does worst."""
        if not measured:
            return []
        own = measured[0]
        lowest = own.values[own.worst]
        ties = [variant for variant, value in own.values.items() if are_equal(value, lowest)]
        missed = [each.worst for each in measured if not each.is_met]
        worst = [*missed, own.worst, *ties[:: max(len(ties) // _MOST_NEW_WITNESSES, 1)]]
        return list(dict.fromkeys(worst))[:_MOST_NEW_WITNESSES]


def undecided_in_export(request: Request, call: Call, export: FamilyExport | None) -> Undecided:
    """Return the error for an export that did not get far enough in time."""
    size = "" if export is None else f" ({export.words()})"
    advice = "Raise time_limit, vary less, or name in ignore= what does not matter to the dynamics"
    if request.start is None:
        advice += ". With an agent as start=, only what is near its paths is explored"
    return call.undecided(f"in export{size}", advice)


def _any_action(*_: object) -> tuple[int, int]:
    return 0, 0


def _without_memory(agent: Agent) -> Guide:
    """Return a guide that acts everywhere as the agent does at the start of an episode."""
    guide = AgentController(agent).guide
    return lambda *question: (guide(*question).action, 0)
