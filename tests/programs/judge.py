"""Hold what the package says of a program against the oracle."""

import contextlib
import itertools
import random
import re
import warnings
from typing import NamedTuple

import numpy as np

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Workers
from smpmc_gym.export import FamilyExport, family_model
from smpmc_gym.export.replay.script import Stop
from smpmc_gym.model.mdp import owners
from tests.export.solving import best_value, selected
from tests.programs import oracle
from tests.programs.paths import (
    BATCHES,
    DEFAULT,
    ONE_GRAPH,
    ONE_GRAPH_IN_BATCHES,
    PATHS,
    exported,
    on_demand,
    short_clocks,
    without_last_check,
)

_LONGEST_EPISODE = 16
_TIME_LIMIT = 60
_MOST_TABLES = 243


class Verdict(NamedTuple):
    kind: str
    """"right", "refused", "unfit", or one of `FAULTS`."""
    detail: str = ""


FAULTS = ("wrong", "mismatch", "crash")
"""A false claim or model; a false model that the package's own check caught; any other error."""


class _Wrong(Exception):
    pass


class Plan(NamedTuple):
    """How a program is put to the package. It is exported once, as that is most of the cost."""

    question: int = 0
    """Picks the entry point, the kind of policy and the threshold."""
    path: str = DEFAULT
    is_audited: bool = True
    """The audit would hide which models are wrong, so most programs face the oracle alone."""
    has_source: bool = True
    has_short_clocks: bool = True


def plan_for(seed):
    """Return the plan for the program of a seed."""
    chance = random.Random(f"plan {seed}")
    path = chance.choice([DEFAULT, BATCHES, ONE_GRAPH, ONE_GRAPH, ONE_GRAPH_IN_BATCHES])
    question = chance.randrange(2**30)
    return Plan(question, path, *(chance.random() < share for share in (0.2, 0.8, 0.9)))


def judge(source, plan):
    """Judge one answer of the interface, and each table in the model that it rests on."""
    with warnings.catch_warnings(action="ignore"):
        try:
            truth = oracle.enumerate_program(source)
        except oracle.Unfit as unfit:
            return Verdict("unfit", cause(unfit))
        try:
            _put(source, truth, plan)
        except _Wrong as wrong:
            return Verdict("wrong", f"{plan.path}: {wrong}")
        except sg.ExportError as error:
            if "does not match" in str(error):
                return Verdict("mismatch", f"{plan.path}: {error}")
            return Verdict("refused", cause(error))
        except (sg.Undecided, OutOfTime):
            return Verdict("refused", "out of time")
        except (Exception, Stop) as error:
            return Verdict("crash", f"{plan.path}: {type(error).__name__}: {error}")
    return Verdict("right")


def _put(source, truth, plan):
    tables, number = _tables(truth), plan.question
    exact, kind = oracle.values(truth, tables), number // 60 % 16
    with contextlib.ExitStack() as stack:
        program = stack.enter_context(oracle.loaded(source, has_source=plan.has_source))
        stack.enter_context(PATHS[plan.path]())
        models = stack.enter_context(exported(plan.is_audited))
        if plan.has_short_clocks:
            stack.enter_context(short_clocks())
        if not plan.is_audited:
            stack.enter_context(without_last_check())
        if kind == 15:
            _judge_channels(program, tables, exact, number)
        elif kind in (13, 14):
            _judge_verification(program, truth, tables, exact)
        else:
            with on_demand() if kind in (11, 12) else contextlib.nullcontext():
                _judge_answer(program, truth, exact, number)
        # A poor answer is explained with models of other objectives.
        for model in [m for m in models[:1] if m.objective == program.objective()]:
            _judge_model(model, tables, exact)
            _judge_routes(model, truth)


def cause(error):
    """Return a message without what is particular to one program."""
    text = re.sub(r"^(World|make)( \(.*?\))? ", "", str(error))
    text = re.sub(r" with action .* in the state \(.*\):", "", text, flags=re.S)
    return re.sub(r"`.*?`|-?\d[\d.,]*", "_", text.partition(". ")[0])[:160]


def _has_few_tables(truth):
    return truth.n_actions ** len(truth.observations) <= _MOST_TABLES


def _tables(truth):
    """Return all tables, or a sample if they are many."""
    count = len(truth.observations)
    if _has_few_tables(truth):
        rows = np.array(list(itertools.product(range(truth.n_actions), repeat=count)))
    else:
        rows = np.random.default_rng(0).integers(truth.n_actions, size=(_MOST_TABLES, count))
    return dict(zip(truth.observations, rows.T, strict=True))


def _is_close(first, second):
    return np.isclose(first, second, rtol=2e-6, atol=2e-6)


def _judge_model(model, tables, exact):
    """Every table must have its true value in every variant."""
    for assignment, true in zip(model.family.assignments(), exact, strict=True):
        variant, found = model.variant(assignment), _model_values(model, assignment, tables)
        if not _is_close(found, true).all():
            worst = np.abs(found - true).argmax()
            raise _Wrong(f"a table is worth {true[worst]} in {variant}, not {found[worst]}")


def _judge_routes(model, truth):
    """Where tables are only sampled, the best that can be done shows a route that is missing."""
    for assignment, episodes in zip(model.family.assignments(), truth.variants, strict=True):
        if not _has_few_tables(truth):
            found, true = best_value(model.mdp, assignment), oracle.best_value(truth, episodes)
            if not _is_close(found, true):
                raise _Wrong(
                    f"the best value in {model.variant(assignment)} is {true}, not {found}"
                )


def _judge_channels(program, tables, exact, number):
    """Exported together, the objective must be true, and two others as they are alone."""
    own = program.objective()
    paid = sg.Reach(lambda step: step.reward > 0, lambda step: step.reward < 0, own.horizon)
    twos = sg.Cost(lambda step: step.action + 1, lambda step: step.action == 2, 0.9, own.horizon)
    others = [paid, twos if number % 3 else sg.Return(horizon=own.horizon)]
    family, deadline = program.family(), Deadline(_TIME_LIMIT)
    first, *rest = FamilyExport(
        family, [own, *others], None, deadline=deadline, workers=Workers()
    ).whole()
    _judge_model(first, tables, exact)
    for objective, model in zip(others, rest, strict=True):
        alone = family_model(family, objective, deadline=deadline)
        _judge_model(
            model, tables, [_model_values(alone, a, tables) for a in alone.family.assignments()]
        )


def _model_values(model, assignment, tables):
    mdp, nothing = model.mdp, np.zeros_like(next(iter(tables.values())))
    rows = [tables.get(oracle.name_of(seen), nothing) for seen in model.observations]
    choice = owners(mdp.branch_start)
    source, chosen = owners(mdp.choice_start)[choice], selected(mdp, assignment)[choice]
    actions = np.array([*rows, nothing])[mdp.observation[source]]
    weight = (actions == mdp.action[choice, None]) * (chosen * mdp.probability)[:, None]
    starts = np.flatnonzero(chosen & (source == 0))
    horizon = mdp.horizon[choice[starts[0]]]
    value, firsts = (
        np.zeros((mdp.n_states + 1, len(nothing))),
        mdp.branch_start[mdp.choice_start[:-1]],
    )
    for time in reversed(range(horizon if horizon > 0 else _LONGEST_EPISODE)):
        reward = mdp.reward
        if mdp.clock_row is not None:
            reward = reward + np.where(mdp.clock_row >= 0, mdp.clock_reward[mdp.clock_row, time], 0)
        gains = weight * (reward[:, None] + mdp.measure.discount * value[mdp.target])
        value[:-1] = np.add.reduceat(gains, firsts)
    return mdp.probability[starts] @ value[mdp.target[starts]]


def _judge_verification(program, truth, tables, exact):
    """Ask for the values of the table that does best in the last variant."""
    column = (exact[-1] if truth.maximize else -exact[-1]).argmax()
    family = program.family()
    report = sg.verify(
        lambda seen: tables[oracle.name_of(seen)][column], family, program.objective()
    )
    found = sorted(report.values.values())
    if not _is_close(found, sorted(exact[:, column])).all():
        raise _Wrong(f"verified {found} for a table that is worth {exact[:, column]}")


def _judge_answer(program, truth, exact, number):
    """Ask for the best table, a tree, or a table that just can or cannot reach a threshold."""
    sign = 1 if truth.maximize else -1
    best = (sign * exact).min(axis=0).max()
    step = max(1e-3, 1e-5 * abs(best))  # At least ten margins of equality.
    miss = [None, None, None, -step, step if _has_few_tables(truth) else None][number % 5]
    question = {"max_nodes": 3} if number % 5 == 2 else {"tree": False}
    if miss is not None and (program.GOAL != "reach" or 0 <= best + miss <= 1):
        question["threshold"] = sign * (best + miss)
    try:
        policy = sg.synthesize(
            program.family(), program.objective(), time_limit=_TIME_LIMIT, **question
        )
    except sg.Infeasible:
        if "threshold" not in question or miss < 0:
            raise _Wrong(
                f"{question} is called infeasible, but {sign * best} is possible"
            ) from None
        return
    table = {name: np.array([policy(seen)]) for name, seen in truth.observations.items()}
    worth, claim = (sign * oracle.values(truth, table)).min(), policy.certificate
    if not _is_close(sign * claim.value, worth):
        raise _Wrong(f"certified {claim.value} for a policy that is worth {sign * worth}")
    if "threshold" in question and miss > 0:
        raise _Wrong(f"a policy is returned for {question}, but the best is {sign * best}")
    if "tree" in question and sign * claim.bound < best and not _is_close(sign * claim.bound, best):
        raise _Wrong(f"{claim.bound} is called a bound, but {sign * best} is possible")
    if claim.optimal and "tree" in question and worth < best and not _is_close(worth, best):
        raise _Wrong(f"{claim.value} is called optimal, but {sign * best} is possible")
