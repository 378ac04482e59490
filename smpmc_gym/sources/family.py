"""What all sources for a family share, and the plainest of them: the whole model."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline
from smpmc_gym.errors import SmpmcError
from smpmc_gym.evaluation.agents import Agent
from smpmc_gym.evaluation.chains import Asking, Chains, Measured
from smpmc_gym.export import FamilyModel, family_model
from smpmc_gym.export.held import means_of
from smpmc_gym.loop import Evidence, Fit, ModelSource, Rounds, Searched
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.objectives import Objective
from smpmc_gym.model.problem import Proven
from smpmc_gym.policy import Policy
from smpmc_gym.sources.models import Models
from smpmc_gym.sources.problem import Posed, pose, tightened
from smpmc_gym.sources.request import Request
from smpmc_gym.sources.start import read_start


@dataclass(frozen=True, kw_only=True)
class FamilyEvidence(Evidence):
    """A policy, with what is proved of it for each of the request's objectives."""

    policy: Policy
    """It has no certificate yet."""
    measured: Sequence[Measured]

    @classmethod
    def of(cls, policy: Policy, measured: Sequence[Measured]) -> FamilyEvidence:
        is_valid = all(each.is_met for each in measured)
        return cls(measured[0].value, is_valid, policy.n_nodes, policy=policy, measured=measured)


class FamilySource(ModelSource[Posed, FamilyEvidence]):
    """A source whose truth is a family of environments."""

    PROVED_ON = ""
    """What a relaxation that is only a bound has of the family, in a user's words."""

    def __init__(self, request: Request, call: Call) -> None:
        super().__init__(call)
        self.request = request
        self.whole_models: Sequence[FamilyModel] = ()
        """Those that every round rests on, if they are known before the first."""

    @abstractmethod
    def chains(self, asking: Asking) -> list[Chains]:
        """Return an agent's chains for each of the request's objectives."""

    def measure(self, chains: Sequence[Chains], *, thorough: bool) -> list[Measured]:
        """Prove the value of each objective, and whether it meets its limit."""
        pairs = zip(chains, self.request.demands, strict=True)
        return [each.measure(demand, thorough=thorough) for each, demand in pairs]

    def search(self, relaxation: Posed) -> Searched[Posed]:
        """Search again with less room in the side conditions, if the first policy uses that."""
        first = super().search(relaxation)
        if first.solution is None or relaxation.fit is Fit.GUESS:
            return first
        if (tighter := tightened(relaxation.problem, first.solution)) is None:
            return first
        second = super().search(replace(relaxation, problem=tighter))
        found, has_threshold = second.solution, tighter.threshold is not None
        is_as_good = found is not None and (found.optimal or has_threshold)
        return replace(first, answer=second.answer) if is_as_good else first

    def may_be_outdone(self, rounds: Rounds[FamilyEvidence]) -> bool:
        """Return whether a sampled answer could be better than what these rounds have proved."""
        return False

    def model_of(self, objective: Objective, deadline: Deadline) -> FamilyModel:
        """Export the variants of the last relaxation for one more objective."""
        request, means = self.request, means_of(replace(self.call, deadline=deadline))
        return family_model(request.family, objective, request.features, **means, warns=False)

    @abstractmethod
    def undecided(self, rounds: Rounds[FamilyEvidence]) -> SmpmcError:
        """Return the error for rounds that gave neither a policy nor a proof."""

    def _posed(self, exported: Sequence[FamilyModel], start: Agent | None) -> Posed:
        """State the request on the models of its objectives."""
        deadline = self.call.deadline
        models = Models.of(self.request, exported, self.model_of, deadline)
        posed = pose(self.request, models, deadline)
        if start is not None:
            problem = replace(posed.problem, start=read_start(start, posed, deadline))
            posed = replace(posed, problem=problem)
        deadline.check()
        return posed

    def _chains_in(self, models: Sequence[FamilyModel], asking: Asking) -> list[Chains]:
        pairs = zip(models, self.request.demands, strict=True)
        return [Chains.of(model, asking, demand.maximize, self.call) for model, demand in pairs]


class Whole(FamilySource):
    """The models are all there, so the relaxation is the truth and one round is enough."""

    def __init__(self, request: Request, call: Call, models: Sequence[FamilyModel]) -> None:
        super().__init__(request, call)
        self.whole_models = models

    def relaxation(self, best: FamilyEvidence | None) -> Posed:
        return self._posed(self.whole_models, self.request.start)

    def check(self, searched: Searched[Posed]) -> FamilyEvidence:
        return evidence_of_search(searched)

    def chains(self, asking: Asking) -> list[Chains]:
        return self._chains_in(self.whole_models, asking)

    def undecided(self, rounds: Rounds[FamilyEvidence]) -> SmpmcError:
        n_states = self.whole_models[0].mdp.n_states - 1
        when = (
            f"in the search, on a model of {n_states:,} states, with no "
            f"certified policy and no proof that none exists"
        )
        return self.call.undecided(when, "Raise time_limit, or ask for less")


def evidence_of_search(searched: Searched[Posed]) -> FamilyEvidence:
    """Return what the engine has had Storm certify, which on an exact relaxation is the truth."""
    posed, solution = searched.relaxation, searched.solution
    assert solution is not None and posed.fit is Fit.EXACT
    space, own = Space(posed.problem.mdp), Proven(solution.value, solution.worst_variant)
    # The conditions that follow the request's own are on masks.
    proofs = [own, *solution.conditions[: len(posed.request.side_conditions)]]
    proofs += [own] * (len(posed.models.exported) - len(proofs))
    measured = [
        Measured(part.model, proof.value, space.assignment(proof.worst_variant), {})
        for part, proof in zip(posed.models.exported, proofs, strict=True)
    ]
    measured[0] = replace(measured[0], values=posed.in_own_units(searched.answer))
    return FamilyEvidence.of(posed.policy_of(solution), measured)
