"""Have Storm check a solution: its value, and that of each side condition."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

import numpy as np

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Shared, Workers
from smpmc_gym.check import each_variant, normal_form
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.check.meter import Meter
from smpmc_gym.check.storm import Chain, Total, chain_of, storm_total, under
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.errors import CertificationError
from smpmc_gym.model.admitted import Assignment
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.equality import are_equal, margin
from smpmc_gym.model.mdp import NONE, ColoredMDP
from smpmc_gym.model.problem import Box, Condition, Problem, Proven, Solution
from smpmc_gym.solve.rules import Rules

_MOST_FOR_ALL = 100
_SAMPLE = 20
_FEWEST, _MOST_SIZE = 3, 5_000_000
"""Of large chains, Storm takes as many as have this size together: a few seconds' work."""
_MOST_PER_TASK = 50
_PRECISIONS = (1e-8, 1e-13)


@dataclass(frozen=True)
class _Chains:
    """A model with the policy's choices alone, which leaves a chain in each variant."""

    mdp: ColoredMDP
    policy: Box
    deadline: Deadline

    @cached_property
    def form(self) -> SubMDP:
        load_kernels(with_horizon=self.mdp.has_horizon)
        return normal_form.values(self.mdp, Meter(self.deadline))


def certify(
    problem: Problem, solution: Solution, *, full: bool, workers: Workers, deadline: Deadline
) -> dict[Assignment, float]:
    """Return Storm's value for each variant checked, or raise `CertificationError`.

    The worst variant is always checked, and the others as far as the time lasts.
    """
    space = Space(problem.mdp)
    rules = Rules(problem, space, Meter(deadline))
    _check_policy(problem, solution, rules)

    def variants(worst: Box) -> Iterator[Assignment]:
        yield from map(space.assignment, (worst, *solution.witnesses))
        for assignment in variants_to_check(space, full):
            if not rules.has_ties or rules.satisfiable(solution.policy & space.variant(assignment)):
                yield assignment

    def check(asked: Problem | Condition, claim: Proven) -> dict[Assignment, float]:
        chains = _Chains(under(asked.mdp, solution.policy), solution.policy, deadline)
        worst = space.assignment(claim.worst_variant)
        totals = _totals(chains, variants(claim.worst_variant), full, workers)
        if asked.mean:
            _check_mean(chains, totals, claim.value)
        else:
            _check_worst(asked.mdp, totals, claim.value, worst)
        _check_threshold(asked, claim.value, totals)
        return {variant: total.value for variant, total in totals.items()}

    for condition, claim in zip(problem.conditions, solution.conditions, strict=True):
        check(condition, claim)
    return check(problem, Proven(solution.value, solution.worst_variant))


def confirm_worst(
    mdp: ColoredMDP, value: float, worst: Assignment, others: Iterable[Assignment], call: Call
) -> dict[Assignment, Total]:
    """Have Storm solve some variants of a family of chains, of which `worst` has the `value`."""
    chains = _Chains(mdp, Space(mdp).everything(), call.deadline)
    totals = _totals(chains, itertools.chain([worst], others), call.certifies_all, call.workers)
    _check_worst(mdp, totals, value, worst)
    return totals


def variants_to_check(space: Space, full: bool) -> Iterator[Assignment]:
    """Yield all variants or, where there are many, a sample. With `full`, all follow that."""
    everything, rng = space.everything(), np.random.default_rng(0)
    are_few = space.n_variants(everything) <= _MOST_FOR_ALL
    if not are_few:
        yield from (space.assignment(space.random_variant(everything, rng)) for _ in range(_SAMPLE))
    if are_few or full:
        yield from space.assignments(everything)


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


def _totals(
    chains: _Chains, variants: Iterator[Assignment], full: bool, workers: Workers
) -> dict[Assignment, Total]:
    """Return Storm's totals by variant: that of the first, and of as many more as time allows.

    Of large chains it takes only a few, unless the check is to be `full`.
    """
    first = next(variants)
    totals = {first: _check_batch(chains, [first])[0]}
    if not full:
        size = chains.form.restrict(Space(chains.mdp).variant(first)).size
        distinct = list(dict.fromkeys([first, *variants]))
        variants = iter(distinct[1 : max(_FEWEST, _MOST_SIZE // size)])
    waiting, shared = itertools.filterfalse(totals.__contains__, variants), Shared(chains)
    at_once = 1 if workers.is_local else _MOST_PER_TASK * workers.size
    until = chains.deadline.overtime(-budget.AFTER_FURTHER_VARIANTS)
    with suppress(OutOfTime):
        while some := list(itertools.islice(waiting, at_once)):
            size = -(-len(some) // workers.size)
            batches = [some[i : i + size] for i in range(0, len(some), size)]
            solved = workers.map(_check_batch, shared, batches, until)
            totals.update(zip(some, itertools.chain.from_iterable(solved), strict=True))
    return dict(sorted(totals.items()))


def _check_batch(chains: _Chains, variants: Sequence[Assignment]) -> list[Total]:
    """Return Storm's totals, each of which agrees with that of our kernels."""
    mdp, space = chains.mdp, Space(chains.mdp)
    totals = []
    for variant in variants:
        box = chains.policy & space.variant(variant)
        ours = normal_form.sign(mdp) * chains.form.restrict(box).bound()
        totals.append(storm := _storm_total(chains, chain_of(mdp, box), ours))
        if not are_equal(storm.value, ours, storm.size):
            raise _disagreement(mdp, variant, ours, storm.value)
    return totals


def _storm_total(chains: _Chains, chain: Chain, expected: float) -> Total:
    """Floating point can fail Storm on a very slow loop, so a surprise is checked exactly."""
    must_end = chains.mdp.measure.must_end
    for precision in _PRECISIONS:
        with suppress(RuntimeError):
            value, size = total = storm_total(chain, must_end, chains.deadline, precision)
            if value == expected or abs(value - expected) <= margin(expected, size) / 2:
                return total
    return storm_total(chain, must_end, chains.deadline, precision=0.0)


def _check_worst(
    mdp: ColoredMDP, totals: dict[Assignment, Total], claimed: float, worst: Assignment
) -> None:
    for variant, (value, size) in totals.items():
        is_better = variant != worst and normal_form.sign(mdp) * (value - claimed) > 0
        if not (is_better or are_equal(value, claimed, size)):
            raise _disagreement(mdp, variant, claimed, value)


def _check_mean(chains: _Chains, totals: dict[Assignment, Total], claimed: float) -> None:
    """The search solved one joined model. Here each variant is solved by itself.

    Where the variants' values cancel, Storm's are too rough to add up. Ours have matched them.
    """
    space, sign = Space(chains.mdp), normal_form.sign(chains.mdp)
    values = [sign * part.bound() for _, part in each_variant(space, chains.form)]
    size = max(*map(abs, values), *(total.size for total in totals.values()))
    if not are_equal(mean := fmean(values), claimed, size):
        raise CertificationError(
            f"The solver found the mean {claimed!r}, but that of the variants is {mean!r}. No "
            f"policy is returned. Please report this, with the model."
        )


def _check_threshold(
    asked: Problem | Condition, value: float, totals: dict[Assignment, Total]
) -> None:
    if asked.threshold is None:
        return
    room = 1.01 * margin(asked.threshold, max(total.size for total in totals.values()))
    if normal_form.sign(asked.mdp) * (asked.threshold - value) > room:
        raise CertificationError(
            f"The policy that was found has the value {value!r}, and so misses {asked.threshold!r}."
        )


def _disagreement(mdp: ColoredMDP, variant: Assignment, ours: float, storm: float) -> Exception:
    names = [p.options[o] for p, o in zip(mdp.variant_parameters, variant, strict=True)]
    return CertificationError(
        f"The solver found the value {ours!r}, but Storm gives {storm!r} in the variant {names}. "
        f"No policy is returned. Please report this, with the model."
    )
