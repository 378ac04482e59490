"""Values and bounds of sub-MDPs: compiled kernels, and Storm as the second opinion."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from smpmc_gym._deadline import Deadline
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import ColoredMDP

if TYPE_CHECKING:
    from smpmc_gym.check.submdp import SubMDP

_LISTED_OUTRIGHT = 8


def each_variant(space: Space, form: SubMDP) -> Iterator[tuple[tuple[int, ...], SubMDP]]:
    """Yield each variant in order, with its part of a model.

    Halving the family first spares each variant a look at the choices of all others.
    """
    waiting = [(space.everything(), form)]
    while waiting:
        box, base = waiting.pop()
        if not (count := space.n_variants(box)):
            continue
        part = base.restrict(box := space.narrowed(box))
        if count <= _LISTED_OUTRIGHT:
            yield from ((a, part.restrict(space.variant(a))) for a in space.assignments(box))
            continue
        options = next(kept for p in space.uncontrollable if len(kept := space.kept(box, p)) > 1)
        waiting += [(half, part) for half in space.split(box, options[len(options) // 2 :])]


def variant_value(mdp: ColoredMDP, assignment: Sequence[int]) -> float:
    """Return a variant's best value with the state and the clock in view, in the objective's units.

    Where each state has one choice, as in the product with an agent, this is the exact value.
    """
    return variant_values(mdp, [assignment])[0]


def variant_values(
    mdp: ColoredMDP, assignments: Sequence[Sequence[int]], deadline: Deadline | None = None
) -> list[float]:
    """Return `variant_value` for each assignment, far faster than one at a time.

    Raises `OutOfTime` at the deadline.
    """
    from smpmc_gym.check import compiling, meter, normal_form

    compiling.load_kernels(deadline, with_horizon=mdp.has_horizon)
    space, form = Space(mdp), normal_form.values(mdp, meter.Meter(deadline))
    wanted = [tuple(assignment) for assignment in assignments]
    if len(set(wanted)) == space.n_variants(space.everything()):
        parts = each_variant(space, form)
    else:
        parts = ((assignment, form.restrict(space.variant(assignment))) for assignment in wanted)
    values = {assignment: normal_form.sign(mdp) * part.bound() + 0.0 for assignment, part in parts}
    return [values[assignment] for assignment in wanted]


def oracle_values(
    mdp: ColoredMDP, assignments: Sequence[Sequence[int]], deadline: Deadline | None = None
) -> list[float]:
    """Return `variant_values` for a controller that keeps to the masks.

    A masked choice ends the episode for nothing, which would be a way out of any cost.
    """
    if len(mdp.masked_branches) and not mdp.measure.is_probability:
        reward = mdp.reward.copy()
        reward[mdp.masked_branches] = -math.inf if mdp.measure.maximize else math.inf
        mdp = replace(mdp, reward=reward)
    return variant_values(mdp, assignments, deadline)
