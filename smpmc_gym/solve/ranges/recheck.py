"""Have Storm check a bound over ranges at real points, of which none may lie below it."""

from __future__ import annotations

from collections.abc import Iterable

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.check.normal_form import sign
from smpmc_gym.errors import CertificationError
from smpmc_gym.model.admitted import Assignment
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.equality import are_equal
from smpmc_gym.model.mdp import ColoredMDP
from smpmc_gym.model.problem import Problem, Solution
from smpmc_gym.solve.certify import certify
from smpmc_gym.solve.worst_case import worst_case


def recheck(
    chains: ColoredMDP,
    floor: float,
    wanted: Iterable[Assignment],
    *,
    full: bool,
    workers: Workers,
    deadline: Deadline,
) -> tuple[Assignment, dict[Assignment, float]]:
    """Return the worst of some points, and Storm's values there, in those `wanted` and in more."""
    space, (value, worst) = Space(chains), worst_case(chains, deadline)
    witnesses = tuple(map(space.variant, wanted))
    claim = Solution(
        space.everything(), None, value, space.variant(worst), witnesses, value, False, False
    )
    values = certify(Problem(chains), claim, full=full, workers=workers, deadline=deadline)
    if sign(chains) * value < sign(chains) * floor and not are_equal(
        value, floor, chains.typical_reward
    ):
        names = [p.options[option] for p, option in zip(chains.parameters, worst, strict=True)]
        raise CertificationError(
            f"The bound over the ranges is {floor!r}, but Storm gives {value!r} at {names}. No "
            f"result is returned. Please report this, with the model."
        )
    return worst, values
