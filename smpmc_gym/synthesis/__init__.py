"""The main job: from a family of environments to a certified policy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from smpmc_gym._arguments import function, real_number, seconds, whole_number
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._progress import Progress, ProgressArgument
from smpmc_gym._workers import open_workers
from smpmc_gym.constraints.kinds import AnyConstraint, Forbid, as_constraints
from smpmc_gym.envs.family import as_family
from smpmc_gym.errors import Infeasible, Undecided
from smpmc_gym.export import FamilyModel, family_model
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import NONE, ColoredMDP, Ints
from smpmc_gym.model.objectives import Objective, Reach, as_objective
from smpmc_gym.model.problem import Problem, Solution, Verdict
from smpmc_gym.model.unfolding import with_policy
from smpmc_gym.policy import Certificate, Policy
from smpmc_gym.policy.certificate import variant_key
from smpmc_gym.policy.table import Table
from smpmc_gym.policy.text import counted, variant_words

if TYPE_CHECKING:
    from smpmc_gym.solve.anytime import Answer

_MOST_BRANCHES = 200_000_000


def synthesize(
    family: Any,
    objective: Objective | None = None,
    *,
    threshold: float | None = None,
    max_nodes: int | None = None,
    max_depth: int | None = None,
    tree: bool = True,
    memory: int = 1,
    features: Callable[[Any], Mapping[str, int]] | None = None,
    constraints: Iterable[AnyConstraint] = (),
    tolerance: float = 0.01,
    time_limit: float | None = 30,
    seed: int = 0,
    workers: int | None = None,
    executor: Any = None,
    certify: Literal["auto", "full"] = "auto",
    progress: ProgressArgument = None,
) -> Policy:
    """Return a policy for all variants of a family, with a proven worst-case value.

    | given                      | it returns                                              |
    | neither size nor threshold | the smallest tree within `tolerance` of the best table  |
    | a size                     | the best tree within it, the smallest among equals      |
    | a threshold                | the smallest tree that reaches it in every variant      |
    | both                       | any tree within the size that reaches the threshold     |
    | `tree=False`               | the best table, or any that reaches the threshold       |

    At the time limit, or on Ctrl-C, the best policy so far comes back. Its certificate says what
    was proved by then.

    Args:
        family: An `EnvFamily`, an environment, an id, or a list of environments.
        objective: `Return()` by default, or `Reach(...)` or `Cost(...)`.
        threshold: A floor on the value, or for `Cost` a ceiling.
        max_nodes: The most tests and leaves together. One test makes 3 nodes.
        max_depth: The most tests on the way to a leaf.
        tree: False asks for a table from observation to action.
        memory: The number of states of the controller.
        features: Maps an observation to the named integers that a tree may test.
        constraints: `Forbid`, `SameAction`, `DifferentAction`, `Budget` and `Formula` objects.
        tolerance: The share of the best value that may be given up for a smaller tree.
        time_limit: Seconds for the whole call, or None.
        seed: With one worker, a search that finishes repeats exactly.
        workers: How many processes to use. None means one, or the size of `executor`.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. It is left open.
        certify: "full" has Storm check every variant, also where there are over 100.
        progress: None shows it on a terminal or in a notebook. A function is given each line.

    Raises:
        Infeasible: It is proved that there is no such policy.
        Undecided: Time ran out with no certified policy to return.
        ExportError: No exact model of the environment could be made.
    """
    deadline = Deadline(seconds("time_limit", time_limit))
    objective, rules = as_objective(objective), as_constraints(constraints)
    question = _read_question(objective, threshold, max_nodes, max_depth, tree, tolerance)
    memory, seed = whole_number("memory", memory, least=1), whole_number("seed", seed, least=0)
    if features is not None:
        function("features", features, example='lambda observation: {"cell": observation}')
    if not isinstance(certify, str) or certify not in ("auto", "full"):
        raise ValueError(f'certify must be "auto" or "full", not {certify!r}.')
    family = as_family(family)
    with Progress(progress) as display, open_workers(workers, executor) as pool:
        try:
            with deadline.ended_by_ctrl_c():
                model = family_model(
                    family,
                    objective,
                    features,
                    deadline=deadline,
                    workers=pool,
                    progress=display.say,
                )
            problem, group = _problem(model, rules, memory, question)
            deadline.check()
            from smpmc_gym.solve.anytime import answer_in_time

            refuse_endless_gain(model.mdp, model, deadline)
            answer = answer_in_time(
                problem, deadline, seed=seed, full=certify == "full", workers=pool, progress=display
            )
        except OutOfTime:
            raise Undecided(_ran_out(deadline, "before the model was ready")) from None
    solution = _solution(problem, answer, deadline)
    rule = solution.tree or _table(model, problem, group, solution, rules)
    return Policy(rule, model.interface, memory, objective, _certificate(model, problem, answer))


def _read_question(
    objective: Objective, threshold: Any, max_nodes: Any, max_depth: Any, tree: Any, tolerance: Any
) -> dict[str, Any]:
    if not isinstance(tree, bool | np.bool_):
        raise TypeError(f"tree must be True or False, not {tree!r}.")
    if not tree and (max_nodes, max_depth) != (None, None):
        raise ValueError("max_nodes and max_depth limit a tree. Leave them out with tree=False.")
    span = {"least": 0.0, "most": 1.0} if isinstance(objective, Reach) else {}
    return {
        "threshold": None if threshold is None else real_number("threshold", threshold, **span),
        "max_nodes": None if max_nodes is None else whole_number("max_nodes", max_nodes, least=1),
        "max_depth": None if max_depth is None else whole_number("max_depth", max_depth, least=0),
        "tree": bool(tree),
        "tolerance": real_number("tolerance", tolerance, least=0, most=1),
    }


def _problem(
    model: FamilyModel, rules: tuple[AnyConstraint, ...], memory: int, question: dict[str, Any]
) -> tuple[Problem, Ints]:
    """Return the problem, and for each observation the one that stands for it there."""
    mdp, features = model.mdp, model.feature_values
    if len(mdp.target) * memory**2 > _MOST_BRANCHES:
        raise ValueError(f"memory={memory} makes the model too large. Use fewer memory states.")
    group = np.arange(len(features))
    if question["tree"]:  # A tree cannot tell apart observations with equal features.
        features, group = np.unique(features, axis=0, return_inverse=True)
    mdp = replace(mdp, observation=np.append(group, NONE)[mdp.observation].astype(np.int32))
    everywhere = np.ones(len(features), np.bool_)
    names = model.interface.action_names
    mdp, rows = with_policy(mdp, features, names, memory=memory, also_asked=everywhere)
    if not rules:
        return Problem(mdp, rows, **question), group
    from smpmc_gym.constraints.lowering import Vocabulary, lower

    return Problem(mdp, rows, lower(rules, Vocabulary(model, rows, group), mdp), **question), group


def refuse_endless_gain(mdp: ColoredMDP, model: FamilyModel, deadline: Deadline) -> None:
    from smpmc_gym.solve.worst_case import endless_gain

    if (assignment := endless_gain(mdp, deadline)) is not None:
        gain = "a positive reward" if mdp.measure.maximize else "a negative cost"
        raise ValueError(
            f"In {variant_words(model.variant(assignment).params)}, a policy can loop for ever "
            f"through {gain}, so its value has no limit. Give the objective a horizon or a "
            f"discount, as in Return(horizon=200) or Return(discount=0.99)."
        )


def _solution(problem: Problem, answer: Answer, deadline: Deadline) -> Solution:
    outcome = answer.outcome
    if outcome.solution is not None:
        return outcome.solution
    if outcome.verdict is Verdict.UNKNOWN:
        raise Undecided(
            _ran_out(deadline, "with no certified policy, and no proof that none exists")
        )
    if len(names := outcome.contradiction) > 1:
        raise Infeasible(f"These constraints contradict each other: {'; '.join(names)}.")
    if names:
        raise Infeasible(f"No policy can meet the constraint {names[0]}: it contradicts itself.")
    raise Infeasible(f"It is proved that no {_kind(problem)} {_demand(problem)}.")


def _kind(problem: Problem) -> str:
    limits = [] if problem.max_nodes is None else [f"at most {counted(problem.max_nodes, 'node')}"]
    limits += [] if problem.max_depth is None else [f"depth at most {problem.max_depth}"]
    if problem.rows is not None and problem.rows.memory > 1:
        limits.append(f"{problem.rows.memory} memory states")
    return (
        ("tree" if problem.tree else "table") + (" with " if limits else "") + " and ".join(limits)
    )


def _demand(problem: Problem) -> str:
    demands = ["meets the constraints"] if problem.constraints else []
    if problem.threshold is not None:
        side = "is worth at least" if problem.mdp.measure.maximize else "costs at most"
        demands.append(f"{side} {problem.threshold:.9g} in every variant")
    return " and ".join(demands)


def _ran_out(deadline: Deadline, when: str) -> str:
    if deadline.interrupted:
        return f"Ctrl-C came {when}."
    return f"Time ran out {when}. Raise time_limit, or ask for less."


def _table(
    model: FamilyModel,
    problem: Problem,
    group: Ints,
    solution: Solution,
    rules: tuple[AnyConstraint, ...],
) -> Table:
    assert problem.rows is not None
    interface, shape = model.interface, (-1, problem.rows.memory)
    actions, memories = (d.reshape(shape)[group] for d in problem.rows.decisions(solution.policy))
    named = {interface.action_index(rule.action) for rule in rules if isinstance(rule, Forbid)}
    never = {
        interface.action_index(r.action) for r in rules if isinstance(r, Forbid) and not r.where
    }
    fallback = min(range(len(interface.actions)), key=lambda a: (a in named, a in never))
    keys = [interface.key(observation) for observation in model.observations]
    return Table(keys, model.feature_values, actions, memories, fallback)


def _certificate(model: FamilyModel, problem: Problem, answer: Answer) -> Certificate:
    solution = answer.outcome.solution
    assert solution is not None
    worst = model.variant(Space(problem.mdp).assignment(solution.worst_variant))
    values = {variant_key(model.variant(a)): value for a, value in answer.values.items()}
    flags = solution.optimal, solution.minimal
    return Certificate(solution.value, variant_key(worst), values, solution.bound, *flags)
