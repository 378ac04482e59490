"""Have Storm check a solution."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.check.meter import Meter
from smpmc_gym.check.normal_form import sign
from smpmc_gym.errors import CertificationError
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.equality import are_equal
from smpmc_gym.model.mdp import NONE, ColoredMDP
from smpmc_gym.model.problem import Box, Problem, Solution
from smpmc_gym.solve.rules import Rules

Assignment = tuple[int, ...]

_MOST_FOR_ALL = 100
_SAMPLE = 20
_WORK_PER_TASK = 2_000_000
_MOST_PER_TASK = 50


@dataclass(frozen=True)
class _Claim:
    mdp: ColoredMDP
    policy: Box
    value: float
    worst: Assignment
    deadline: Deadline


def certify(
    problem: Problem, solution: Solution, *, full: bool, workers: Workers, deadline: Deadline
) -> dict[Assignment, float]:
    """Return Storm's value for each variant checked. Raises `CertificationError` if it disagrees."""
    mdp, space = problem.mdp, Space(problem.mdp)
    rules = Rules(problem, space, Meter(deadline))
    _check_policy(problem, solution, rules)
    variants = _variants(space, rules, solution, full)
    claim = _Claim(mdp, solution.policy, solution.value, variants[0], deadline)
    size = min(_MOST_PER_TASK, _WORK_PER_TASK // len(mdp.target), len(variants) // workers.size)
    batches = [variants[i : i + max(1, size)] for i in range(0, len(variants), max(1, size))]
    values = itertools.chain.from_iterable(workers.map(_check_batch, claim, batches, deadline))
    return dict(sorted(zip(variants, values, strict=True)))


def _check_policy(problem: Problem, solution: Solution, rules: Rules) -> None:
    """The values are those of the options that were picked, so the tree must pick just these."""
    if (solution.policy & ~rules.box).any() or not rules.allows(solution.policy):
        raise CertificationError("The policy that was found breaks a constraint.")
    if (tree := solution.tree) is not None and (rows := problem.rows) is not None:
        leaves, (actions, memories) = tree.leaves(rows.features), rows.decisions(solution.policy)
        options = rows.action_option[np.arange(len(rows)), actions]
        is_same = (tree.action[leaves] == actions) & (tree.next_memory[leaves] == memories)
        if not (is_same & (options != NONE)).all():
            raise CertificationError("The tree that was found is not the policy that was verified.")


def _variants(space: Space, rules: Rules, solution: Solution, full: bool) -> list[Assignment]:
    """Return the variants to check, the worst first."""
    everything, rng = space.everything(), np.random.default_rng(0)
    chosen = [space.assignment(box) for box in (solution.worst_variant, *solution.witnesses)]
    if full or space.n_variants(everything) <= _MOST_FOR_ALL:
        others = space.assignments(everything)
    else:
        others = (space.assignment(space.random_variant(everything, rng)) for _ in range(_SAMPLE))
    for assignment in others:
        if not rules.has_ties or rules.satisfiable(solution.policy & space.variant(assignment)):
            chosen.append(assignment)
    return list(dict.fromkeys(chosen))


def _check_batch(claim: _Claim, variants: Sequence[Assignment]) -> list[float]:
    space = Space(claim.mdp)
    return [_check_variant(claim, space, variant) for variant in variants]


def _check_variant(claim: _Claim, space: Space, variant: Assignment) -> float:
    from smpmc_gym.check.storm import chain_of, storm_value

    chain = chain_of(claim.mdp, claim.policy & space.variant(variant))
    must_end = claim.mdp.measure.must_end
    # Floating point can fail Storm on a very slow loop, so a disagreement is checked exactly.
    with suppress(RuntimeError):
        if _agrees(claim, variant, value := storm_value(chain, must_end, claim.deadline)):
            return value
    if _agrees(claim, variant, value := storm_value(chain, must_end, claim.deadline, exact=True)):
        return value
    names = [p.options[o] for p, o in zip(claim.mdp.variant_parameters, variant, strict=True)]
    raise CertificationError(
        f"The solver found a worst value of {claim.value!r}, but Storm gives {value!r} in the "
        f"variant {names}. No policy is returned. Please report this, with the model."
    )


def _agrees(claim: _Claim, variant: Assignment, value: float) -> bool:
    if are_equal(value, claim.value, claim.mdp.largest_reward):
        return True
    return variant != claim.worst and sign(claim.mdp) * (value - claim.value) > 0
