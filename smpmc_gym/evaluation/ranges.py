"""Prove an agent's value for every point of a family's ranges."""

from __future__ import annotations

import itertools
import random
from collections.abc import Iterator
from dataclasses import replace

from smpmc_gym._budget import BOUND_OVER_RANGES
from smpmc_gym._call import Call
from smpmc_gym.check import variant_values
from smpmc_gym.check.normal_form import sign
from smpmc_gym.envs.record import Assignment, FamilyRecord, Variant
from smpmc_gym.errors import CertificationError
from smpmc_gym.evaluation.chains import Asking, Chains, Measured
from smpmc_gym.evaluation.reports import Curve
from smpmc_gym.export.ranges.model import ParametricModel, Point, at_options
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.conditions import Demand
from smpmc_gym.model.equality import are_equal, margin
from smpmc_gym.model.mdp import ColoredMDP
from smpmc_gym.model.parametric import ParametricMDP
from smpmc_gym.policy.text import number_words, variant_words
from smpmc_gym.solve.certify import confirm_worst, variants_to_check
from smpmc_gym.solve.lifting import Floor, floor_of, gap
from smpmc_gym.solve.worst_case import worst_case

_SEEDED_POINTS, _POINTS_OF_A_CURVE = 3, 41
_MOST_CORNERS = 64


class RangeChains(Chains):
    """An agent's chains at some points of the ranges, whose `measure` holds at every point."""

    def __init__(self, whole: ParametricModel, asking: Asking, call: Call) -> None:
        self._whole = whole
        self._skeleton, self._shares = asking.product(whole.skeleton, call.deadline)
        family = whole.family_at([])
        mdp = at_options(
            replace(whole.parametric, skeleton=self._skeleton, shares=self._shares), family
        )
        super().__init__(whole.at(family), mdp, call)

    def measure(self, demand: Demand, *, thorough: bool) -> Measured:
        """Bound the value at all points, closely enough to show whether they meet the limit.

        Storm then solves the worst point that was found, the corners and some others. None of them
        may be worse than the bound.
        """
        call, parametric = self._call, self._parametric
        floor = floor_of(parametric, BOUND_OVER_RANGES.of(call.deadline), demand.limit)
        names = list(self._whole.family.options)
        worst_point = {names[p]: at for p, at in floor.worst_point.items()}
        points = [worst_point, *_seeded(self._whole.family)]
        family = self._whole.family_at(points)
        mdp = at_options(parametric, family)
        others = [_beside(floor, point, family) for point in (*points, *_corners(family))]
        others += variants_to_check(Space(mdp), call.certifies_all)
        at_worst, worst = worst_case(mdp, call.deadline)
        totals = confirm_worst(mdp, at_worst, worst, others, call)
        _check_floor(mdp, floor.value, at_worst, family.variant(worst))
        values = {assignment: total.value for assignment, total in totals.items()}
        # Storm may differ from the kernels in the last digits, and no value shown is to be worse.
        value = (min if demand.maximize else max)(floor.value, *values.values())
        is_met = demand.limit is None or sign(mdp) * (value - demand.limit) >= -margin(demand.limit)
        notes = () if is_within_gap(values[worst], value) else (_loose(value, values[worst]),)
        return Measured(self._whole.at(family), value, worst, values, is_met, notes)

    def curves(self, through: Variant) -> dict[str, Curve]:
        return {name: self._curve(through, name) for name in self._whole.family.ranges}

    @property
    def _parametric(self) -> ParametricMDP:
        skeleton = replace(self._skeleton, measure=self.mdp.measure)
        return replace(self._whole.parametric, skeleton=skeleton, shares=self._shares)

    def _curve(self, through: Variant, name: str) -> Curve:
        even = self._whole.family.ranges[name].points(_POINTS_OF_A_CURVE)
        family = self._whole.family_at([through.params, *({name: at} for at in even)])
        base = dict(zip(family.options, family.assignment_at_points(through), strict=True))
        along = [tuple((base | {name: at}).values()) for at in range(len(family.options[name]))]
        mdp = at_options(self._parametric, family)
        values = variant_values(mdp, along, deadline=self._call.deadline)
        return tuple(zip(family.options[name], values, strict=True))


def is_within_gap(value: float, bound: float) -> bool:
    """Return whether a bound over ranges is as near to a value as they promise."""
    return value == bound or abs(value - bound) <= gap(value)


def _check_floor(mdp: ColoredMDP, floor: float, value: float, variant: Variant) -> None:
    if sign(mdp) * value < sign(mdp) * floor and not are_equal(value, floor, mdp.typical_reward):
        raise CertificationError(
            f"The bound over the ranges is {floor!r}, but Storm gives {value!r} at "
            f"{variant_words(variant.params)}. No result is returned. Please report this, with "
            f"the model."
        )


def _loose(bound: float, at_worst: float) -> str:
    return (
        f"The bound {number_words(bound)} holds over the whole range, but could not be "
        f"brought near the worst point found, which has {number_words(at_worst)}. "
        f"The true worst case lies between the two. If time was not short, the cause is a loop "
        f"that cannot be left at an end of the range: move that end in, or set a horizon."
    )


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
