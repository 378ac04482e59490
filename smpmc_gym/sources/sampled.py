"""The source that needs only `reset` and `step`. Its check is a test on fresh episodes.

A tree is fixed before its test begins, so the search cannot bias the claim. With a threshold or a
side condition a test can fail. The search then goes on, and each test takes a part of the risk that
is left, so that all of them together keep to the confidence.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from statistics import fmean

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.errors import SmpmcError, Undecided
from smpmc_gym.evaluation.agents import Agent, global_generators_kept
from smpmc_gym.evaluation.reports import Verification
from smpmc_gym.loop import Evidence, Proposal, Rounds, Source
from smpmc_gym.model.conditions import objective_words
from smpmc_gym.model.tree import Node
from smpmc_gym.policy import Policy
from smpmc_gym.policy.certificate import ByVariant, variant_key
from smpmc_gym.policy.spaces import Key
from smpmc_gym.policy.text import number_words
from smpmc_gym.sampling.examination import (
    Examination,
    Examinee,
    Tested,
    check_limits,
    episodes_needed,
    notes_on,
)
from smpmc_gym.sampling.search import Outlook
from smpmc_gym.sampling.simulator import AgentPilot, KeyPilot, StepFailed, TreePilot
from smpmc_gym.sources.request import Request
from smpmc_gym.sources.scouts import Scouts, aims_of, simulator_for

_RISK_OF_A_TEST = 0.7
"""Of the risk that is left, where the test can fail."""
_WORTH_MORE_TIME, _WORTH_MORE_TIME_AT_THE_GOAL = 0.012, 0.004
"""The share of its value that a claim must gain by a longer test. At the goal, the search could
only use that time for a smaller tree."""
_ANY_SPEED_UP = 20
_EPISODES_FOR_WORDS, _STEPS_FOR_WORDS = 100, 3_000


@dataclass(frozen=True, kw_only=True)
class SampledEvidence(Evidence):
    """A policy, with the result of its test."""

    policy: Policy
    tested: Tested


class Sampled(Source[SampledEvidence]):
    """Has scouts propose a tree, and tests it. `why` says what keeps a proof away."""

    def __init__(self, request: Request, call: Call, scouts: Scouts | None, why: str) -> None:
        super().__init__(call)
        self.request, self.why, self._aims = request, why, aims_of(request)
        self._scouts = scouts or Scouts(request, call)
        self._scouts.work_within(call)
        assert request.confidence is not None
        self._risk, self._tests = 1 - request.confidence, 0
        self._can_fail = any(aim.least is not None for aim in self._aims)

    def propose(self, rounds: Rounds[SampledEvidence]) -> Proposal[SampledEvidence]:
        """Search in the time that the test can spare, and test the best tree."""
        scouts, seconds = self._scouts, self.call.seconds_left(budget.SECONDS_WITH_NO_LIMIT)
        risk = self._risk * (_RISK_OF_A_TEST if self._can_fail else 1)
        if self._can_fail and not self._tests:
            seconds *= budget.SHARE_FOR_FIRST_TEST
        began = scouts.simulator.now()
        self._refuse_early(seconds, risk / len(self._aims))
        self._look_ahead(seconds, risk)
        scouts.run(budget.SHARE_BEFORE_PLANNING * seconds)
        for_test = self._look_ahead(seconds, risk)
        reserved = 0.0 if self.call.repeats else for_test  # An effort is for the search alone.
        scouts.run(seconds - reserved - (scouts.simulator.now() - began), is_last=True)
        self._risk, self._tests = self._risk - risk, self._tests + 1
        evidence = self._tested(scouts.search.leading_root, risk, for_test)
        has_threshold = self.request.threshold is not None
        return Proposal(evidence, self.request.objective._measure, has_threshold)

    def refine(self, rounds: Rounds[SampledEvidence]) -> bool:
        """After a test that failed, have the search aim further beyond the limits."""
        if rounds.best is not None or self._tests >= budget.MOST_TESTS:
            return False
        self._scouts.search.be_more_careful()
        return self.call.seconds_left(budget.SECONDS_WITH_NO_LIMIT) > budget.SHORTEST_RETRY

    def undecided(self, rounds: Rounds[SampledEvidence]) -> SmpmcError:
        """Return the error for a call in which no tree passed its test."""
        if rounds.latest is None:
            return self.call.undecided("before a policy could be tested", "Raise time_limit")
        pairs = zip(self._aims, rounds.latest.evidence.tested.aims, strict=True)
        misses = [
            f"for {objective_words(aim.objective)} its episodes give {number_words(got.estimate)} "
            f"and the bound {number_words(got.value)}, where {aim.demand.limit:g} is asked"
            for aim, got in pairs
            if not got.is_met
        ]
        return Undecided(
            f"No tree was shown to meet the demands, and sampling cannot prove that there is none. "
            f"Of the last one tested, {'; '.join(misses)}. Raise time_limit, or ask for less."
        )

    def shown(self, policy: Policy) -> Iterator[Key]:
        """Yield the observations of some of a policy's episodes."""
        pilot, search = KeyPilot(AgentPilot(policy)), self._scouts.search
        with global_generators_kept(), closing(search.simulator):
            for case in search.new_cases(_EPISODES_FOR_WORDS):
                with suppress(StepFailed):
                    search.simulator.play(pilot, case, Deadline(), _STEPS_FOR_WORDS // 10)
                is_late = (
                    not self.call.repeats and not budget.NOTES.of(self.call.deadline).remaining
                )
                if len(pilot.keys) > _STEPS_FOR_WORDS or is_late:
                    break
        yield from pilot.keys

    def _refuse_early(self, seconds: float, risk: float) -> None:
        """Raise at once what the first episodes show, even if later ones are far shorter."""
        search = self._scouts.search
        check_limits(self._aims, risk, 1, math.inf)
        with suppress(OutOfTime):
            search.edit(0.0)
            for aim, seen in zip(self._aims, search.simulator.extremes, strict=True):
                aim.worst(seen)
            episodes = search.episodes_in_a_test(search.leader, seconds)
            check_limits(self._aims, risk, search.simulator.family.size, _ANY_SPEED_UP * episodes)

    def _look_ahead(self, seconds: float, risk: float) -> float:
        """Return the seconds for the test: more, for as long as the claim gains enough by that."""
        search, risk, shares = self._scouts.search, risk / len(self._aims), budget.SHARES_FOR_TEST
        share = shares[1]
        if search.has_leader:
            search.time_a_test()
            share = next(
                (a for a, b in itertools.pairwise(shares) if not self._pays(a, b, seconds, risk)),
                shares[-1],
            )
        search.outlook = Outlook(risk, share * seconds)
        self._scouts.leave(min(shares[0] * seconds, budget.LONGEST_RESERVE))
        return share * seconds

    def _pays(self, share: float, larger: float, seconds: float, risk: float) -> bool:
        search = self._scouts.search
        leader, size = search.leader, search.simulator.family.size
        episodes = search.episodes_in_a_test(leader, share * seconds)
        if episodes < 2 * episodes_needed(self._aims, risk, size):
            return True
        worth = _WORTH_MORE_TIME_AT_THE_GOAL if search.is_at_goal else _WORTH_MORE_TIME
        for at, aim in enumerate(self._aims):
            now, then = (
                search.expected_loss(leader, at, s * seconds, risk) for s in (share, larger)
            )
            scale = abs(search.values(leader)[at] if aim.least is None else aim.least)
            if now - then > worth * scale * (1 if aim.least is None else 5):
                return True
        return False

    def _tested(self, root: Node, risk: float, seconds: float) -> SampledEvidence:
        policy, simulator = self._scouts.policy(root), self._scouts.simulator.untouched()
        examinee = Examinee(simulator, TreePilot(root), AgentPilot(policy))
        examination = Examination(examinee, self._aims, risk, self.call, f"test {self._tests}")
        seconds = max(min(seconds, self.call.deadline.remaining), budget.SHORTEST_TEST)
        try:
            with closing(simulator):
                tested = examination.run(seconds)
        except OutOfTime:
            if self._can_fail or root == self._scouts.search.shapes.frame:
                raise
            tested = examination.untested()  # Slow episodes must not cost the user the tree.
        is_valid = all(aim.is_met for aim in tested.aims)
        value = tested.aims[0].value
        return SampledEvidence(value, is_valid, policy.n_nodes, policy=policy, tested=tested)


def verification_of(agent: Agent, request: Request, call: Call, why: str) -> Verification:
    """Test any agent, with no search."""
    assert request.confidence is not None
    aims, pilot = aims_of(request), AgentPilot(agent)
    with closing(simulator_for(request, call)) as simulator:
        examination = Examination(
            Examinee(simulator, pilot, pilot), aims, 1 - request.confidence, call, "verify"
        )
        tested = examination.run(
            max(call.seconds_left(budget.TEST_WITH_NO_LIMIT), budget.SHORTEST_TEST)
        )
    own, *others = tested.aims
    return Verification(
        value=own.value,
        worst_variant=variant_key(own.variants[0].variant),
        values=ByVariant((each.variant, each.bound) for each in own.variants),
        mean=fmean(each.estimate for each in own.variants),
        n_variants=simulator.family.size,
        maximize=aims[0].demand.maximize,
        notes=(f"This is no proof, since {why}", *notes_on(tested, aims)),
        lowest=min(own.value, own.opposite),
        highest=max(own.value, own.opposite),
        is_probability=aims[0].is_probability,
        constraints=tuple(other.value for other in others),
        conditions=tuple(map(repr, request.side_conditions)),
        met=tuple(other.is_met for other in others),
        confidence=request.confidence,
        estimate=own.estimate,
        episodes=tested.episodes,
        worst_episode=own.worst_episode,
    )
