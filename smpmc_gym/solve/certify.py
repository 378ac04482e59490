"""Have Storm check a solution."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.check import normal_form
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.check.meter import Meter
from smpmc_gym.errors import CertificationError
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.equality import are_equal, margin
from smpmc_gym.model.mdp import NONE, ColoredMDP
from smpmc_gym.model.problem import Box, Problem, Solution
from smpmc_gym.solve.rules import Rules

Assignment = tuple[int, ...]

_MOST_FOR_ALL = 100
_SAMPLE = 20
_WORK_PER_TASK = 10_000_000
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
    """Return Storm's value for each variant checked, or raise `CertificationError`."""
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
    load_kernels()
    mdp, space = claim.mdp, Space(claim.mdp)
    chains = normal_form.values(mdp, Meter(claim.deadline)).restrict(claim.policy)
    values = []
    for variant in variants:
        box = claim.policy & space.variant(variant)
        ours = normal_form.sign(mdp) * chains.restrict(box).bound()
        values.append(storm := _storm_value(claim, box, ours))
        if not are_equal(storm, ours, mdp.largest_reward):
            raise _disagreement(mdp, variant, ours, storm)
        is_better = variant != claim.worst and normal_form.sign(mdp) * (storm - claim.value) > 0
        if not (is_better or are_equal(storm, claim.value, mdp.largest_reward)):
            raise _disagreement(mdp, variant, claim.value, storm)
    return values


def _storm_value(claim: _Claim, box: Box, expected: float) -> float:
    """Floating point can fail Storm on a very slow loop, so a surprise is checked exactly."""
    from smpmc_gym.check.storm import chain_of, storm_value

    chain, must_end = chain_of(claim.mdp, box), claim.mdp.measure.must_end
    with suppress(RuntimeError):
        value = storm_value(chain, must_end, claim.deadline)
        if (
            value == expected
            or abs(value - expected) <= margin(expected, claim.mdp.largest_reward) / 2
        ):
            return value
    return storm_value(chain, must_end, claim.deadline, exact=True)


def _disagreement(mdp: ColoredMDP, variant: Assignment, ours: float, storm: float) -> Exception:
    names = [p.options[o] for p, o in zip(mdp.variant_parameters, variant, strict=True)]
    return CertificationError(
        f"The solver found the value {ours!r}, but Storm gives {storm!r} in the variant {names}. "
        f"No policy is returned. Please report this, with the model."
    )
