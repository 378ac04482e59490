"""The source for a family whose whole model does not fit the time.

Its relaxation is what has been explored: some variants, the witnesses, and of a large one some
part. A policy is checked on its own chain, which export follows through every variant. Then more
is explored where the policy did worst.

Where even one variant is too large, the engine sees little of it. Scouts then take turns with the
engine, and go first, so that a cheap policy is certified before anything else.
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
from smpmc_gym.errors import ExportError, SmpmcError, Undecided
from smpmc_gym.evaluation.agents import Agent
from smpmc_gym.evaluation.chains import Asking, Chains, MaskedAction, Measured
from smpmc_gym.evaluation.controller import AgentController
from smpmc_gym.export import Edge, FamilyExport, FamilyModel, Guide, TooLargeError, warn_about
from smpmc_gym.loop import Fit, Proposal, Rounds, Searched
from smpmc_gym.model.equality import are_equal
from smpmc_gym.model.tree import Node
from smpmc_gym.policy import Policy
from smpmc_gym.policy.interface import InterfaceFeatures
from smpmc_gym.sources.family import FamilyEvidence, FamilySource, evidence_of_search
from smpmc_gym.sources.problem import Posed, on_observations
from smpmc_gym.sources.request import Request
from smpmc_gym.sources.scouts import Scouts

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
        self._has_begun = self._is_stuck = self._was_scouted = False
        self._idle_rounds, self._round_began = 0, time.monotonic()
        self._record: tuple[float, int | None] | None = None
        """The value and the size of the best policy, a round ago."""
        self.scouts: Scouts | None = None
        self._can_scout, self._scouted = request.can_be_sampled, set[Node]()
        self._scouts_go_next = export.has_a_large_part or export.is_at_first_state
        self._sees_little, self._proof_seconds = True, 0.0

    @property
    def is_at_first_state(self) -> bool:
        """Whether export has not got past `reset`."""
        return self._export.is_at_first_state

    def propose(self, rounds: Rounds[FamilyEvidence]) -> Proposal[FamilyEvidence] | None:
        self._round_began = time.monotonic()
        if self._scouts_go_next and not self._imitates and (scouts := self._ready_scouts()):
            candidate = self._scouted_candidate(scouts, rounds.best)
            self._scouts_go_next, self._was_scouted = self._stays_with_scouts(scouts), True
            return candidate
        self._was_scouted = False
        return super().propose(rounds)

    def may_be_outdone(self, rounds: Rounds[FamilyEvidence]) -> bool:
        if rounds.is_settled or not self.request.can_be_sampled:
            return False
        search = None if self.scouts is None else self.scouts.search
        return not rounds.best or bool(search and search.leading_root not in self._scouted)

    def relaxation(self, best: FamilyEvidence | None) -> Posed:
        """Return the problem on what is explored. With a `start`, the first is on its own chain."""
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
        self._sees_little = not is_exact
        has_mean = any(demand.mean for demand in self.request.demands)
        return self._partial(models, start, Fit.BOUND if is_exact and not has_mean else Fit.GUESS)

    def check(self, searched: Searched[Posed]) -> FamilyEvidence | None:
        """Follow the policy through every variant until its chain closes, and solve that."""
        if searched.relaxation.fit is Fit.EXACT:
            return evidence_of_search(searched)
        assert searched.solution is not None
        return self._proved(searched.relaxation.policy_of(searched.solution))

    def chains(self, asking: Asking) -> list[Chains]:
        agent, features = asking.agent, self.request.features
        if isinstance(agent, Policy):
            features = InterfaceFeatures(agent.interface)
        models = self._export.followed(AgentController(agent).guide, features, Edge.MASKED)
        return self._chains_in(models, asking)

    def refine(self, rounds: Rounds[FamilyEvidence]) -> bool:
        is_exact = rounds.searched is not None and rounds.searched.relaxation.fit is Fit.EXACT
        if self._is_stuck or is_exact:
            return False
        if rounds.is_settled or self._idle_rounds >= _MOST_IDLE_ROUNDS:
            return self._completes()
        if self._imitates:
            self._imitates = False
            return True
        deadline = self.call.deadline
        if rounds.best and deadline.remaining < (time.monotonic() - self._round_began) / 2:
            return False
        has_grown = False
        if not self._was_scouted:
            worst = self._worst_variants(rounds.latest.evidence.measured if rounds.latest else [])
            has_grown = self._widen(worst, budget.EXPLORING.of(deadline))
            self._scouts_go_next = self._sees_little
        best = None if rounds.best is None else rounds.best.evidence
        record, self._record = self._record, None if best is None else (best.value, best.nodes)
        # Until there is a policy, only a deadline ends the rounds.
        goes_on = (
            has_grown or record != self._record or (not best and deadline.remaining < math.inf)
        )
        self._idle_rounds = 0 if goes_on else self._idle_rounds + 1
        return True

    def undecided(self, rounds: Rounds[FamilyEvidence]) -> SmpmcError:
        return self._too_large or undecided_in_export(self.request, self.call, self._export)

    def _stays_with_scouts(self, scouts: Scouts) -> bool:
        """The engine gets a turn once they are done, or if they have found nothing to go by."""
        return self.is_at_first_state or not (scouts.search.is_done or scouts.search.is_flat)

    def _ready_scouts(self) -> Scouts | None:
        if self.scouts is None and self._can_scout:
            try:
                self.scouts = Scouts(self.request, self.call)
            except ExportError:
                self._can_scout = False
        return self.scouts

    def _scouted_candidate(
        self, scouts: Scouts, best: Proposal[FamilyEvidence] | None
    ) -> Proposal[FamilyEvidence] | None:
        """Give the scouts a turn that leaves time for a proof, and prove a new tree."""
        turn = self.call.within(budget.SCOUTING).seconds_left(budget.SCOUTING.most)
        if best is not None:
            scouts.offer(best.evidence.policy)
            if (spare := self.call.deadline.remaining - 1.3 * self._proof_seconds) <= 0:
                raise OutOfTime
            turn = spare if spare < 2 * turn else turn
        scouts.run(turn)
        if (root := scouts.search.leading_root) in self._scouted:
            return None
        if (evidence := self._proved(scouts.policy(root))) is None:
            return None
        self._scouted.add(root)
        has_threshold = self.request.threshold is not None
        return Proposal(evidence, self.request.objective._measure, has_threshold)

    def _proved(self, policy: Policy) -> FamilyEvidence | None:
        self._guide, began, deadline = (
            AgentController(policy).guide,
            time.monotonic(),
            self.call.deadline,
        )
        falls_back = self.request.confidence is not None and self._can_scout
        limit = budget.PROOF_OR_SAMPLING.of(deadline).remaining if falls_back else math.inf
        try:
            with deadline.shortened(math.inf if self.call.repeats else limit):
                chains = self.chains(Asking(policy))
        except MaskedAction:
            return None
        except TooLargeError as error:
            self._too_large, self._is_stuck = self._too_large or error, not self._imitates
            return None
        policy = on_observations(policy, Observations.of([each.model for each in chains])[0])
        evidence = FamilyEvidence.of(policy, self.measure(chains, thorough=True))
        self._proof_seconds = time.monotonic() - began
        return evidence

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
        if self._too_large is not None or self.scouts is not None:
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
    has_seeds = record_of(request.family).source.seed_name is not None
    if export is not None and export.is_at_first_state and not has_seeds:
        advice += (
            ". If reset shuffles a deck or draws a layout, seeds= in EnvFamily exports only some, "
            "and the guarantee is for them alone"
        )
    if request.start is None:
        advice += ". With an agent as start=, only what is near its paths is explored"
    return call.undecided(f"in export{size}", advice)


def _any_action(*_: object) -> tuple[int, int]:
    return 0, 0


def _without_memory(agent: Agent) -> Guide:
    """Return a guide that acts everywhere as the agent does at the start of an episode."""
    guide = AgentController(agent).guide
    return lambda *question: (guide(*question).action, 0)
