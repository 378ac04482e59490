"""The exact values of an agent in a model: its Markov chain in each variant, solved."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple, Self

from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline, current_deadline
from smpmc_gym.check import variant_values
from smpmc_gym.check.meter import Meter
from smpmc_gym.check.normal_form import sign
from smpmc_gym.envs.record import Assignment, Variant
from smpmc_gym.evaluation.agents import MASK_ADVICE, Agent, global_generators_kept
from smpmc_gym.evaluation.controller import AgentController
from smpmc_gym.evaluation.product import Product, product
from smpmc_gym.evaluation.reports import Curve
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.export import FamilyModel
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.conditions import Demand
from smpmc_gym.model.equality import margin
from smpmc_gym.model.mdp import ColoredMDP
from smpmc_gym.model.problem import Condition, avoiding_masks
from smpmc_gym.policy.certificate import ByVariant
from smpmc_gym.policy.text import variant_words
from smpmc_gym.solve.certify import confirm_worst, variants_to_check
from smpmc_gym.solve.criteria import Criterion
from smpmc_gym.solve.mean import check_size_for_mean
from smpmc_gym.solve.worst_case import endless_gain, worst_case, worst_in


class MaskedAction(ValueError):
    """The agent takes an action that is masked, so it has no value."""


@dataclass(frozen=True)
class Measured:
    """What is proved of one agent and one objective, over all variants."""

    model: FamilyModel
    """The one that it rests on, and that the assignments belong to."""
    value: float
    """The worst or, where that was asked for, the mean."""
    worst: Assignment
    values: dict[Assignment, float]
    """Storm's, in the variants that it checked."""
    is_met: bool = True
    notes: tuple[str, ...] = ()
    chains: ColoredMDP | None = None
    """The product with the agent, where one was solved."""

    @property
    def worst_variant(self) -> Variant:
        return self.model.variant(self.worst)


class Summary(NamedTuple):
    """An agent's worst value in a family, and its values in all variants or in a sample."""

    value: float
    mean: float
    values: ByVariant[float]


@dataclass(frozen=True)
class Asking:
    """An agent, and the limits within which it is read as a controller."""

    agent: Agent
    reads_masks: bool = False
    max_memory: int = 10_000
    max_variants: int = 10_000
    """The most variants that are taken one by one."""

    def product(self, model: FamilyModel, deadline: Deadline) -> Product:
        """Return the agent's product with a model. Raises `Unverifiable`."""
        with global_generators_kept():
            controller = AgentController(self.agent, model, self.max_memory, self.reads_masks)
            chains = product(model.mdp, controller, deadline, self.max_variants)
            controller.recheck()
        return chains


class Chains:
    """The product of a model with an agent, which leaves a Markov chain in each variant."""

    def __init__(self, model: FamilyModel, mdp: ColoredMDP, call: Call) -> None:
        self.model, self.mdp, self._call = model, mdp, call
        self._known: dict[Assignment, float] = {}

    @classmethod
    def of(cls, model: FamilyModel, asking: Asking, maximize: bool, call: Call) -> Chains:
        """Return an agent's chains. Raises `ValueError` if it has no value in some variant."""
        chains = Chains(model, asking.product(model, call.deadline).mdp, call).facing(maximize)
        chains.refuse_if_valueless()
        return chains

    def facing(self, maximize: bool) -> Self:
        """Return the same chains, with the lowest value as the worst or else the highest."""
        turned = copy.copy(self)
        turned.mdp = replace(self.mdp, measure=replace(self.mdp.measure, maximize=maximize))
        return turned

    def refuse_if_valueless(self) -> None:
        """Raise `ValueError` if the agent takes a masked action, or gains for ever."""
        deadline = self._call.deadline
        # A product may hold states that no one variant reaches, or none in time, so solve it.
        if len(self.mdp.masked_branches):
            chance, assignment = worst_case(avoiding_masks("", self.mdp).mdp, deadline)
            if chance > 0:
                raise MaskedAction(
                    f"In {variant_words(self.model.variant(assignment).params)}, the agent takes a "
                    f"masked action with probability {chance:.3g}, so it has no value. "
                    f"{MASK_ADVICE}"
                )
        refuse_endless_gain(self.mdp, self.model, deadline)

    def values(self, assignments: Sequence[Assignment]) -> list[float]:
        """Return the value in each of some variants."""
        if new := [assignment for assignment in assignments if assignment not in self._known]:
            found = variant_values(self.mdp, new, deadline=self._call.deadline)
            self._known.update(zip(new, map(float, found), strict=True))
        return [self._known[assignment] for assignment in assignments]

    def worst(self) -> tuple[float, Assignment]:
        """Return the worst value and its variant, by bounding where not all values are known."""
        if len(self._known) < self.model.family.size:
            assignment = worst_case(self.mdp, self._call.deadline)[1]
        else:
            assignment = min(self._known, key=lambda known: sign(self.mdp) * self._known[known])
        return self.values([assignment])[0], assignment

    def summary(self, most: int) -> Summary:
        """Solve up to `most` variants, and find the worst of all. Only those make the mean."""
        variants = self.model.family.sample(most)
        values = self.values(list(map(self.model.assignment, variants)))
        value, assignment = self.worst()
        pairs = [*zip(variants, values, strict=True), (self.model.variant(assignment), value)]
        return Summary(value, fmean(values), ByVariant(pairs))

    def measure(self, demand: Demand, *, thorough: bool) -> Measured:
        """Prove a value. Storm checks the worst variant and, if `thorough`, others too."""
        space, call = Space(self.mdp), self._call
        mean = None
        if demand.mean:
            check_size_for_mean(space)
            mean = fmean(self.values(list(space.assignments(space.everything()))))
        value, worst = self.worst()
        others = variants_to_check(space, call.certifies_all) if thorough else ()
        totals = confirm_worst(self.mdp, value, worst, others, call)
        value, size = value if mean is None else mean, max(t.size for t in totals.values())
        values = {assignment: total.value for assignment, total in totals.items()}
        is_met = self._meets(value, demand.limit, size)
        return Measured(self.model, value, worst, values, is_met, chains=self.mdp)

    def curves(self, through: Variant) -> dict[str, Curve]:
        """Return the value along each `Range`, with all else as in one variant."""
        return {}

    def _meets(self, value: float, limit: float | None, size: float) -> bool:
        """As in the search, only the graph shows that a probability is exactly 0 or 1."""
        if limit is None:
            return True
        if not self.mdp.measure.is_probability:
            return sign(self.mdp) * (value - limit) >= -margin(limit, size)
        criterion = Criterion(1, Condition("", self.mdp, limit), Meter(self._call.deadline))
        assert criterion.floor is not None
        if criterion.is_numeric:
            return sign(self.mdp) * value >= criterion.floor
        return worst_in(self.mdp, criterion.model).value >= criterion.floor


def summary_in(setting: Setting, agent: Agent, most: int) -> Summary:
    """Return an agent's values in a setting's model, by our kernels alone."""
    asking = Asking(agent, setting.gives_masks_to(agent), max_variants=most)
    model = (setting.under_masks if asking.reads_masks else setting).model
    return Chains.of(model, asking, setting.maximize, Call(current_deadline())).summary(most)


def refuse_endless_gain(mdp: ColoredMDP, model: FamilyModel, deadline: Deadline) -> None:
    """Raise `ValueError` if some policy's value in some variant is infinitely good."""
    if (assignment := endless_gain(mdp, deadline)) is not None:
        gain = "a positive reward" if mdp.measure.maximize else "a negative cost"
        raise ValueError(
            f"In {variant_words(model.variant(assignment).params)}, a policy can loop for ever "
            f"through {gain}, so its value has no limit. Give the objective a horizon or a "
            f"discount, as in Return(horizon=200) or Return(discount=0.99)."
        )
