"""Prove an agent's value for every point of a family's ranges."""

from __future__ import annotations

import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.check import variant_values
from smpmc_gym.envs.record import Assignment, FamilyRecord, Variant
from smpmc_gym.evaluation.reports import Curve, Verification
from smpmc_gym.export.ranges.model import ParametricModel, Point, at_options
from smpmc_gym.model.mdp import ColoredMDP
from smpmc_gym.policy.certificate import ByVariant, variant_key
from smpmc_gym.policy.text import number_words

if TYPE_CHECKING:
    from smpmc_gym.solve.ranges.lifting import Floor

_SEEDED_POINTS, _POINTS_OF_A_CURVE = 3, 41
_MOST_CORNERS = 64
_SHARE_FOR_BOUND = 0.8


@dataclass(frozen=True)
class RangeValue:
    """What holds of one agent and one objective over all points."""

    value: float
    """No point of any variant is worse."""
    worst: Variant
    """The worst point that was found."""
    worst_value: float
    values: list[tuple[Variant, float]]
    """Storm's, at the points that it checked."""

    @property
    def is_tight(self) -> bool:
        """Whether the worst point is within the gap of the bound."""
        return is_within_gap(self.worst_value, self.value)

    @property
    def notes(self) -> tuple[str, ...]:
        """Say so if it is not."""
        return (
            f"The bound {number_words(self.value)} holds over the whole range, but could not be "
            f"brought near the worst point found, which has {number_words(self.worst_value)}. "
            f"The true worst case lies between the two. If time was not short, the cause is a loop "
            f"that cannot be left at an end of the range: move that end in, or set a horizon.",
        ) * (not self.is_tight)


def is_within_gap(value: float, bound: float) -> bool:
    """Whether a bound over ranges is as near to a value as they promise."""
    from smpmc_gym.solve.ranges.lifting import gap  # It brings in numba.

    return value == bound or abs(value - bound) <= gap(value)


def range_value(
    model: ParametricModel,
    chains: ColoredMDP,
    deadline: Deadline,
    workers: Workers,
    *,
    limit: float | None = None,
    full: bool = False,
) -> RangeValue:
    """Bound the product of the model's skeleton with an agent. Raises `OutOfTime`.

    With a `limit`, the bound is made close enough to show whether all points meet it.
    """
    from smpmc_gym.solve.ranges import lifting, recheck  # They bring in numba and Storm.

    parametric = replace(model.parametric, skeleton=chains)
    floor = lifting.floor_of(
        parametric, deadline.within(_SHARE_FOR_BOUND * deadline.remaining), limit
    )
    names = list(model.family.options)
    points = [{names[p]: at for p, at in floor.worst_point.items()}, *_seeded(model.family)]
    family = model.family_at(points)
    wanted = [_beside(floor, point, family) for point in (*points, *_corners(family))]
    worst, values = recheck.recheck(
        at_options(parametric, family),
        floor.value,
        wanted,
        full=full,
        workers=workers,
        deadline=deadline,
    )
    # Storm may differ from the kernels in the last digits, and no value shown is to be worse.
    value = (min if chains.measure.maximize else max)(floor.value, *values.values())
    checked = [(family.variant(assignment), found) for assignment, found in values.items()]
    return RangeValue(value, family.variant(worst), values[worst], checked)


def with_ranges(
    at_points: Verification, model: ParametricModel, chains: ColoredMDP, workers: Workers
) -> Verification:
    """Return a verification at some points with the value that is proved for all."""
    proved = range_value(model, chains, Deadline(), workers)
    curves = {name: _curve(model, chains, proved.worst, name) for name in model.family.ranges}
    shown = [*at_points.values.values(), *(v for curve in curves.values() for _, v in curve)]
    return replace(
        at_points,
        value=(min if at_points.maximize else max)(proved.value, *shown),
        worst_variant=variant_key(proved.worst),
        values=ByVariant([*at_points.values.items(), (proved.worst, proved.worst_value)]),
        curves=curves,
        notes=proved.notes,
    )


def _curve(model: ParametricModel, chains: ColoredMDP, worst: Variant, name: str) -> Curve:
    """Return the value along one range, with all else as in the worst point."""
    even = model.family.ranges[name].points(_POINTS_OF_A_CURVE)
    family = model.family_at([worst.params, *({name: at} for at in even)])
    options = zip(family.options.items(), family.assignment_of(worst), strict=True)
    base = {
        n: values.index(worst.params[n]) if n in family.ranges else at
        for (n, values), at in options
    }
    along = [tuple((base | {name: at}).values()) for at in range(len(family.options[name]))]
    mdp = at_options(replace(model.parametric, skeleton=chains), family)
    return tuple(zip(family.options[name], variant_values(mdp, along), strict=True))


def _seeded(family: FamilyRecord) -> Iterator[Point]:
    chance = random.Random(0)
    for _ in range(_SEEDED_POINTS):
        yield {
            name: min(max(float(f"{chance.uniform(r.low, r.high):.6g}"), r.low), r.high)
            for name, r in family.ranges.items()
        }


def _corners(family: FamilyRecord) -> Iterator[Point]:
    corners = itertools.product(*((span.low, span.high) for span in family.ranges.values()))
    for corner in itertools.islice(corners, _MOST_CORNERS):
        yield dict(zip(family.ranges, corner, strict=True))


def _beside(floor: Floor, point: Point, family: FamilyRecord) -> Assignment:
    """Return a point in the variant that is worst, as far as the listed parameters go."""
    pairs = zip(family.options.items(), floor.worst_options, strict=True)
    return tuple(values.index(point[n]) if n in point else option for (n, values), option in pairs)
