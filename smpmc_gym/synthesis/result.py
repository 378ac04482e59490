"""Turn the engine's answer into a `Policy`, with its certificate and notes."""

from __future__ import annotations

from collections.abc import Iterator

from smpmc_gym.constraints.kinds import Forbid
from smpmc_gym.envs.family import record_of
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import Ints
from smpmc_gym.model.problem import Problem, Solution
from smpmc_gym.policy import Certificate, Policy
from smpmc_gym.policy.certificate import variant_key
from smpmc_gym.policy.table import Table
from smpmc_gym.solve.anytime import Answer
from smpmc_gym.synthesis.models import Models
from smpmc_gym.synthesis.request import Request


def policy_of(
    request: Request,
    models: Models,
    problem: Problem,
    group: Ints,
    answer: Answer,
    notes: tuple[str, ...] = (),
) -> Policy:
    """Return the policy of an answer that has a solution."""
    solution = answer.outcome.solution
    assert solution is not None
    return Policy(
        solution.tree or _table(request, models, problem, group, solution),
        models.observations.interface,
        request.memory,
        request.objective,
        _certificate(request, models, problem, answer),
        (*notes, *_notes(answer)),
    )


def _table(
    request: Request, models: Models, problem: Problem, group: Ints, solution: Solution
) -> Table:
    assert problem.rows is not None
    observations, shape = models.observations, (-1, problem.rows.memory)
    actions, memories = (d.reshape(shape)[group] for d in problem.rows.decisions(solution.policy))
    interface = observations.interface
    forbids = [c for c in request.constraints if isinstance(c, Forbid)]
    named = {interface.action_index(forbid.action) for forbid in forbids}
    never = {interface.action_index(forbid.action) for forbid in forbids if not forbid.where}
    fallback = min(range(len(interface.actions)), key=lambda a: (a in named, a in never))
    return Table(list(observations.numbers), observations.features, actions, memories, fallback)


def _certificate(request: Request, models: Models, problem: Problem, answer: Answer) -> Certificate:
    solution, variant, sides = answer.outcome.solution, models.main.variant, request.side_conditions
    assert solution is not None
    return Certificate(
        solution.value,
        variant_key(variant(Space(problem.mdp).assignment(solution.worst_variant))),
        {variant_key(variant(assignment)): value for assignment, value in answer.values.items()},
        solution.bound,
        solution.optimal,
        solution.minimal,
        constraints=tuple(proven.value for proven in solution.conditions[: len(sides)]),
        over=request.over,
        conditions=tuple(map(repr, sides)),
        reset_options=record_of(request.family).source.option_names,
    )


def _notes(answer: Answer) -> Iterator[str]:
    if answer.is_outdated:
        yield (
            "The last policy that the search found could not be certified in time, so this is an "
            "earlier one. Raise time_limit."
        )
