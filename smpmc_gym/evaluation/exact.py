"""Compute a deterministic agent's exact value in each variant."""

from __future__ import annotations

import time
from dataclasses import replace
from statistics import fmean
from typing import Any

from smpmc_gym._arguments import whole_number
from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers, open_workers
from smpmc_gym.check import variant_values
from smpmc_gym.envs.family import family_of, record_of
from smpmc_gym.envs.record import Variant
from smpmc_gym.evaluation.agents import MASK_ADVICE, Actor, as_agent
from smpmc_gym.evaluation.controller import AgentController, AgentGuide
from smpmc_gym.evaluation.episodes import global_generators_kept
from smpmc_gym.evaluation.product import MasksDiffer, product
from smpmc_gym.evaluation.ranges import with_ranges
from smpmc_gym.evaluation.reports import Verification
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.export import FamilyModel
from smpmc_gym.export.conformance.checks import check_player
from smpmc_gym.export.conformance.forecast import Belief
from smpmc_gym.export.family import range_model, warn_about
from smpmc_gym.export.on_demand import chain_model
from smpmc_gym.model.mdp import ColoredMDP
from smpmc_gym.model.objectives import Objective
from smpmc_gym.model.problem import avoiding_masks
from smpmc_gym.policy.certificate import ByVariant, variant_key
from smpmc_gym.policy.features import Features
from smpmc_gym.policy.text import variant_words


def verify(
    agent: Any,
    family: object,
    objective: Objective | None = None,
    *,
    features: Features | None = None,
    max_variants: int = 10_000,
    max_memory: int = 10_000,
    workers: int | None = None,
    executor: Any = None,
) -> Verification:
    """Return an agent's value in each variant, with no sampling error.

    `.value` is the worst of them, and `.mean` their mean. With a `Range`, `.value` is a bound that
    is proved for every point, and `.values` and `.mean` are of some points.

    Args:
        agent: A policy, anything with Stable-Baselines3's `predict`, whose `state` is followed, or
            a function from observation to action, which is taken to have no memory.
        family: A family, one environment, an id, or a list of environments.
        objective: By default the policy's own, or else `Return()`.
        features: What `step.features` holds. By default the policy's own, or else the family's.
        max_variants: Of a larger family, `.values` has a sample of this size. `.value` is still
            the worst of all.
        max_memory: The most states that `predict` may return.
        workers: How many processes export the family.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to export on.

    Raises:
        ValueError: The agent is not deterministic, its state keeps growing, it takes a masked
            action, or it gains for ever.
        ExportError: The environment has no exact model.
    """
    agent = as_agent(agent)
    setting = Setting.of(agent, family, objective, features)
    max_memory = whole_number("max_memory", max_memory, least=1)
    max_variants = whole_number("max_variants", max_variants, least=1)
    has_masks, began = _reads_masks(agent, setting), time.monotonic()
    with open_workers(workers, executor) as pool:
        if record_of(setting.family).ranges:
            setting = setting.under_masks if has_masks else setting
            return _over_ranges(setting, agent, has_masks, max_variants, max_memory, pool)
        if has_masks:  # It is told of every action whether it is masked.
            model = setting.under_masks.model(pool)
        else:
            guide = AgentGuide(agent, max_memory)
            model = chain_model(setting.family, setting.objective, setting.features, guide, pool)
    controller = AgentController(agent, model, max_memory, has_masks)
    verification = _verification(setting, model, controller, max_variants)
    if not has_masks:
        first = next(model.family.assignments())
        check_player(model, _ControllerPlayer(controller, model), first, time.monotonic() - began)
    return verification


def verify_in(
    setting: Setting, agent: Any, max_variants: int, max_memory: int = 10_000
) -> Verification:
    """Do the work of `verify` on the whole model, which the setting keeps."""
    has_masks = _reads_masks(agent, setting)
    model = (setting.under_masks if has_masks else setting).model()
    controller = AgentController(agent, model, max_memory, has_masks)
    return _verification(setting, model, controller, max_variants)


def _over_ranges(
    setting: Setting, agent: Any, has_masks: bool, max_variants: int, max_memory: int, pool: Workers
) -> Verification:
    """Verify at some points as usual, and then bound the agent's chains over all."""
    began = time.monotonic()
    whole = range_model(setting.family, setting.objective, setting.features, workers=pool)
    model = whole.at(whole.family_at([]))
    warn_about(model)
    controller = AgentController(agent, model, max_memory, has_masks)
    points = replace(setting, family=family_of(model.family))
    verification = _verification(points, model, controller, max_variants)
    with global_generators_kept():
        chains = product(whole.skeleton.mdp, controller)
    if not has_masks:
        first = next(model.family.assignments())
        check_player(model, _ControllerPlayer(controller, model), first, time.monotonic() - began)
    return with_ranges(verification, whole, chains, pool)


def _verification(
    setting: Setting, model: FamilyModel, controller: AgentController, max_variants: int
) -> Verification:
    variants = setting.variants(max_variants)
    with global_generators_kept():
        try:
            chain = product(model.mdp, controller)
        except MasksDiffer:
            if len(variants) < setting.n_variants:
                raise
            return _one_by_one(model, controller, variants)
        controller.recheck()
    _refuse_masked_actions(chain, model)
    refuse_endless_gain(chain, model, Deadline())
    return chain_values(chain, model, variants, setting.n_variants)


class _ControllerPlayer:
    """Takes in real play the decisions that were verified."""

    def __init__(self, controller: AgentController, model: FamilyModel) -> None:
        self._controller, self._model, self._memory = controller, model, 0

    def reset(self) -> None:
        self._memory = 0

    def act(self, observation: Any, belief: Belief) -> int:
        seen = int(self._model.mdp.observation[next(iter(belief))])
        action, ((self._memory, _),) = self._controller.decide(seen, self._memory)
        return action


def _reads_masks(agent: Any, setting: Setting) -> bool:
    with global_generators_kept():
        return Actor(agent).takes_masks and setting.has_masks


def _one_by_one(
    model: FamilyModel, controller: AgentController, variants: list[Variant]
) -> Verification:
    values = []
    for variant in variants:
        assignment = model.assignment(variant)
        chain = product(model.mdp, controller, assignment)
        _refuse_masked_actions(chain, model)
        refuse_endless_gain(chain, model, Deadline())
        values += solve_each(chain, model, [variant])
    controller.recheck()
    return summarized(values, len(variants), model.mdp.measure.maximize, [])


def _refuse_masked_actions(chain: ColoredMDP, model: FamilyModel) -> None:
    """A product may hold states that no one variant reaches, or none in time, so solve it."""
    if not len(chain.masked_branches):
        return
    from smpmc_gym.solve.worst_case import worst_case

    chance, assignment = worst_case(avoiding_masks("", chain).mdp, Deadline())
    if chance > 0:
        raise ValueError(
            f"In {variant_words(model.variant(assignment).params)}, the agent takes a masked "
            f"action with probability {chance:.3g}, so it has no value. {MASK_ADVICE}"
        )


def refuse_endless_gain(mdp: ColoredMDP, model: FamilyModel, deadline: Deadline) -> None:
    """Raise `ValueError` if some policy's value in some variant is infinitely good."""
    from smpmc_gym.solve.worst_case import endless_gain

    if (assignment := endless_gain(mdp, deadline)) is not None:
        gain = "a positive reward" if mdp.measure.maximize else "a negative cost"
        raise ValueError(
            f"In {variant_words(model.variant(assignment).params)}, a policy can loop for ever "
            f"through {gain}, so its value has no limit. Give the objective a horizon or a "
            f"discount, as in Return(horizon=200) or Return(discount=0.99)."
        )


def chain_values(
    chain: ColoredMDP, model: FamilyModel, variants: list[Variant], n_variants: int
) -> Verification:
    """Solve a product in these variants. If there are others, find the worst by bounding."""
    values = solve_each(chain, model, variants)
    worst = []
    if len(variants) < n_variants:
        from smpmc_gym.solve.worst_case import worst_case

        worst = solve_each(chain, model, [model.variant(worst_case(chain, Deadline())[1])])
    return summarized(values, n_variants, chain.measure.maximize, worst)


def solve_each(
    mdp: ColoredMDP, model: FamilyModel, variants: list[Variant]
) -> list[tuple[Variant, float]]:
    """Return each variant with its best value, which in a product is the agent's."""
    values = variant_values(mdp, [model.assignment(variant) for variant in variants])
    return list(zip(variants, map(float, values), strict=True))


def summarized(
    sample: list[tuple[Variant, float]],
    n_variants: int,
    maximize: bool,
    others: list[tuple[Variant, float]],
) -> Verification:
    """The `others` were not drawn by chance, so they stay out of the mean."""
    variant, value = (min if maximize else max)(sample + others, key=lambda pair: pair[1])
    mean = fmean(value for _, value in sample)
    values = ByVariant(sample + others)
    return Verification(value, variant_key(variant), values, mean, n_variants, maximize)
