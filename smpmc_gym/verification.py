"""`verify`: the exact value of any agent, and of its side conditions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from smpmc_gym import _budget as budget
from smpmc_gym._arguments import whole_number
from smpmc_gym._call import Call, open_call
from smpmc_gym._deadline import OutOfTime, limited_by
from smpmc_gym._support import Use, refuse_clashes
from smpmc_gym._workers import ExecutorLike
from smpmc_gym.constraints.kinds import as_constraints
from smpmc_gym.envs.family import FamilyLike
from smpmc_gym.errors import CertificationError, Undecided
from smpmc_gym.evaluation.agents import Agent, as_agent
from smpmc_gym.evaluation.names import check_names
from smpmc_gym.evaluation.reports import Verification
from smpmc_gym.evaluation.setting import Setting, features_of
from smpmc_gym.evaluation.shown_masks import on_pairs, seeing_masks, showing_masks
from smpmc_gym.export.held import Model
from smpmc_gym.model.conditions import Demand, SideCondition
from smpmc_gym.model.objectives import Objective
from smpmc_gym.policy import Policy
from smpmc_gym.policy.certificate import ByVariant, variant_key
from smpmc_gym.policy.features import Features
from smpmc_gym.sources.request import Request, read_confidence

if TYPE_CHECKING:
    from smpmc_gym.evaluation.chains import Asking, Chains

_PASS_AGAIN = "A file holds no functions. To check the side conditions, pass them as constraints=."


def verify(
    agent: Agent,
    family: FamilyLike | Model,
    objective: Objective | None = None,
    *,
    constraints: Iterable[SideCondition] | None = None,
    features: Features | None = None,
    time_limit: float | None = None,
    confidence: float | None = None,
    seed: int = 0,
    max_variants: int = 10_000,
    max_memory: int = 10_000,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
) -> Verification:
    """Return an agent's value in each variant, with no sampling error.

    `.value` is the worst of them, and `.mean` their mean. With a `Range`, `.value` is a bound that
    is proved for every point, and `.values` and `.mean` are of some points. A `Reach` counts as a
    goal, so its worst value is the lowest. For a risk, read `.highest`, or pass it as a constraint.
    Given a `Model`, `.regret` is the most by which a variant falls short of its own best value.

    Args:
        agent: A policy, anything with Stable-Baselines3's `predict`, whose `state` is followed, a
            function from observation to action, which is taken to have no memory, or `Stochastic`.
        family: A family, one environment, an id, a list of environments, or a `Model`.
        objective: By default the policy's own, or else `Return()`.
        constraints: `AtLeast` and `AtMost`, by default the policy's own. `.constraints` has the
            value of each in its own worst variant, and `.holds` says whether all are met.
        features: What `step.features` holds. By default the policy's own, or else the family's.
        time_limit: Seconds for the whole call, or None.
        confidence: Such as 0.95. Where no proof can be had in half of the time, `.value` and
            `.constraints` are then statistical bounds, and `.confidence` says so.
        seed: Of those episodes.
        max_variants: Of a larger family, `.values` has a sample of this size. `.value` is still
            the worst of all.
        max_memory: The most states that `predict` may return.
        workers: How many processes export the family.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to export on.

    Raises:
        ValueError: The agent draws and is no `Stochastic`, its state keeps growing, it takes a
            masked action, or it gains for ever.
        ExportError: The environment has no exact model.
        Undecided: Time ran out.

    Example:
        assert verify(policy, family, constraints=[AtMost(Reach(crash), 0.01)]).holds
    """
    from smpmc_gym.evaluation.chains import Asking  # It brings in Z3, Storm and numba.

    agent = as_agent(agent)
    setting = Setting.of(agent, family, objective, features)
    held = setting.held
    if not (isinstance(agent, Policy) and held is not None and held._has_names_of(agent.interface)):
        check_names(agent, setting.family)
    max_memory = whole_number("max_memory", max_memory, least=1)
    max_variants = whole_number("max_variants", max_variants, least=1)
    asking = Asking(agent, setting.gives_masks_to(agent), max_memory, max_variants)
    confidence = read_confidence(confidence)
    with open_call(time_limit, workers, executor, seed=seed) as call:

        def check(sides: list[SideCondition]) -> Verification:
            return _checked(asking, setting, sides, confidence, call)

        try:
            if constraints is None and isinstance(agent, Policy):
                return _with_own_conditions(agent, check)
            return check(_side_conditions(constraints))
        except OutOfTime:
            advice = "Raise time_limit" + ", or pass confidence=0.95" * (confidence is None)
            raise call.undecided("before the agent was verified", advice) from None


def _side_conditions(constraints: object) -> list[SideCondition]:
    given = as_constraints(constraints)
    for other in (c for c in given if not isinstance(c, SideCondition)):
        refuse_clashes({Use.VERIFY: True, Use.DECISION_CONSTRAINT: repr(other)})
    return [c for c in given if isinstance(c, SideCondition)]


def _with_own_conditions(
    policy: Policy, check: Callable[[list[SideCondition]], Verification]
) -> Verification:
    """Check the side conditions that the policy was made for. If that fails, say why, and go on.

    They were written for another call, so they may not fit this family, or this model.
    """
    conditions, why = policy.certificate.conditions, _PASS_AGAIN
    if conditions and policy.side_conditions:
        try:
            return _among(check(list(policy.side_conditions)), conditions, why)
        except (OutOfTime, Undecided, CertificationError):
            raise
        except Exception as error:
            why = f"The policy's own side conditions cannot be checked here: {error}"
    return _among(check([]), conditions, why)


def _among(result: Verification, conditions: tuple[str, ...], why: str) -> Verification:
    """List all of a policy's side conditions, where only some could be checked."""
    if len(result.conditions) == len(conditions):
        return result
    values = dict(zip(result.conditions, result.constraints, strict=True))
    met = dict(zip(result.conditions, result.met, strict=True))
    return replace(
        result,
        constraints=tuple(values.get(words, math.nan) for words in conditions),
        conditions=conditions,
        met=tuple(map(met.get, conditions)),
        notes=(*result.notes, why),
    )


def _checked(
    asking: Asking,
    setting: Setting,
    sides: list[SideCondition],
    confidence: float | None,
    call: Call,
) -> Verification:
    """Return a proof if one can be had, and else what sampling shows, if that is allowed."""
    from smpmc_gym.evaluation.controller import Unverifiable
    from smpmc_gym.sources import choice, sampled, scouts

    request = _request(asking.agent, setting, sides, confidence)
    if confidence is None:
        with scouts.pointing_to_sampling(request):
            return _proved_under_masks(asking, setting, request, call)
    why = choice.MEAN_OF_RANGE
    try:
        if not request.draws_from_ranges:
            early = call.within(budget.PROOF_OF_AN_AGENT) if request.can_be_sampled else call
            with limited_by(early.deadline):
                return _proved_under_masks(asking, setting, request, early)
    except (*choice.NO_MODEL, OutOfTime, Unverifiable) as error:
        why = choice.reason_of(error)
    choice.refuse_if_not_sampled(request, why)
    return sampled.verification_of(asking.agent, request, call, why)


def _proved_under_masks(
    asking: Asking, setting: Setting, request: Request, call: Call
) -> Verification:
    """An agent that reads masks is first taken to obey them, which keeps the model small."""
    from smpmc_gym.evaluation.chains import MaskedAction

    marked = setting.under_masks if asking.reads_masks else setting
    try:
        return _proved(asking, replace(request, family=marked.family, held=marked.held), call)
    except MaskedAction:
        if marked is setting:
            raise
    sides, shown = request.side_conditions, showing_masks(setting)
    moved = [replace(side, objective=on_pairs(side.objective, setting)) for side in sides]
    asking = replace(asking, agent=seeing_masks(asking.agent), reads_masks=False)
    result = _proved(asking, _request(asking.agent, shown, moved, request.confidence), call)
    return replace(result, conditions=tuple(map(repr, sides)))


def _proved(asking: Asking, request: Request, call: Call) -> Verification:
    from smpmc_gym.sources.audit import Auditor
    from smpmc_gym.sources.choice import source_for_agent

    source = source_for_agent(request, call, asking)
    chains = source.chains(asking)
    own, maximize, sides = chains[0], request.demands[0].maximize, request.side_conditions
    summary = own.summary(asking.max_variants)
    measured = source.measure(chains, thorough=False)
    opposite = own.facing(not maximize).measure(Demand(not maximize), thorough=False)
    Auditor(source.request, call).of_agent(asking, measured)
    worst, others = measured[0], measured[1 : 1 + len(sides)]
    curves = own.curves(worst.worst_variant)
    values = summary.values
    if curves:
        values = ByVariant([*values.items(), (worst.worst_variant, worst.values[worst.worst])])
    # The bounds over ranges may differ from the points in the last digits.
    shown = [worst.value, opposite.value, *values.values()]
    shown += [value for curve in curves.values() for _, value in curve]
    return Verification(
        value=min(shown) if maximize else max(shown),
        worst_variant=variant_key(worst.worst_variant),
        values=values,
        mean=summary.mean,
        n_variants=own.model.family.size,
        maximize=maximize,
        curves=curves,
        notes=tuple(note for each in measured for note in each.notes),
        lowest=min(shown),
        highest=max(shown),
        is_probability=own.mdp.measure.is_probability,
        constraints=tuple(each.value for each in others),
        conditions=tuple(map(repr, sides)),
        met=tuple(each.is_met for each in others),
        regret=None if request.held is None else _regret(own, asking.max_variants, call),
    )


def _regret(chains: Chains, max_variants: int, call: Call) -> float | None:
    from smpmc_gym.sources.regret import regrets

    family = chains.model.family
    if family.ranges or family.size > max_variants:
        return None
    variants = list(family.assignments())
    return float(regrets(chains.model.mdp, variants, chains.values(variants), call.deadline).max())


def _request(
    agent: Agent, setting: Setting, sides: list[SideCondition], confidence: float | None
) -> Request:
    features = setting.features
    if features is None and setting.held is None and isinstance(agent, Policy):
        features = features_of(agent.interface, [side.objective for side in sides])
    family = setting.held or setting.family
    return Request.of(
        family,
        setting.objective,
        constraints=sides,
        features=features,
        confidence=confidence,
        drives_whole_episodes=False,
    )
