"""Put one case to the package, through its public interface, and to SMT(LRA)."""

from __future__ import annotations

import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from unittest import mock

import numpy as np
import z3

import smpmc_gym as sg
from smpmc_gym import loop
from smpmc_gym._deadline import Deadline
from smpmc_gym.export import family_model
from smpmc_gym.solve.exact.lra import solve_lra
from smpmc_gym.solve.local.reshaping.base import Editing
from smpmc_gym.solve.portfolio import lineup
from smpmc_gym.sources import choice
from smpmc_gym.sources.audit import Auditor
from smpmc_gym.sources.family import Whole
from tests.differential.agents import agent_faults, random_odds
from tests.differential.cases import CASES_PER_WORLD, random_case
from tests.differential.environment import FEATURES, Style, make_family, variant_of
from tests.differential.judge import Answer, Judge
from tests.programs.paths import without_last_check

STRATEGIES = ("all", "smpmc", "refinement", "editing first")
"""All together, one of those that can settle a question alone, or all with a head start for the
compiled local searches, which would else wait for longer than a case takes."""
WORKERS = {"one": 18, "two threads": 1, "two processes": 1}
_ONE_IN_FULL = 21
"""The others skip the checks in real play and reuse exports, which take most of a case's time."""
_SECONDS = 20
_LRA_SECONDS = 0.5
_LRA_SHARE = 1 / 3
"""Of the cases with a threshold. SMT(LRA) takes longer than all the rest of a case."""
_AGENT_SHARE = 1 / 8
"""Of the cases, in which `verify` also values an agent that draws its actions."""


@dataclass
class Trial:
    faults: list[str] = field(default_factory=list)
    coverage: list[tuple[str, str]] = field(default_factory=list)
    """What kind of case it was, as topics and their values."""


class _Setting:
    """What the cases of one world share."""

    def __init__(self, case):
        self.style = Style.random(random.Random(case.seed // CASES_PER_WORLD), case.world)
        self.family, self.objective = make_family(case.world, self.style), _objective(case.goal)
        named = [dict(zip(FEATURES, row, strict=True)) for row in case.world.features]
        self.features = (lambda observation: named[observation - 3]) if self.style.packed else None
        self.values, self._models = {}, {}

    def source(self, request, call, _):
        """Return the whole models, each of which is exported only once for the world."""
        for objective in set(request.objectives) - set(self._models):
            self._models[objective] = family_model(self.family, objective, self.features)
        return Whole(request, call, [self._models[objective] for objective in request.objectives])


def run_trial(seed, strategy=None, kept=None):
    """Return how a case went. The dictionary `kept` carries a world over to its next case."""
    case, rng = random_case(seed), random.Random(f"how to ask {seed}")
    kept = {} if kept is None else kept
    if kept.get("world") != seed // CASES_PER_WORLD:
        kept.update(world=seed // CASES_PER_WORLD, setting=_Setting(case))
    judge = Judge(case, kept["setting"].values)
    workers = rng.choices(list(WORKERS), WORKERS.values())[0]
    strategy = strategy or rng.choice([("all", "editing first")[seed % 2], "smpmc", "refinement"])
    with mock.patch.object(loop, "answer_in_time", wraps=loop.answer_in_time) as engine:
        answer = _ask(case, kept["setting"], judge, strategy, workers)
    trial = Trial(list(judge.faults(answer)), _kinds(case))
    trial.coverage += [("strategy", strategy), ("workers", workers), ("verdict", answer.verdict)]
    if answer.value == -np.inf:
        trial.coverage.append(("verdict", "sat, with an infinite value"))
    is_plain = case.over == "worst" and not (case.sides or case.world.masked or case.template)
    if judge.threshold is not None and is_plain and engine.called and rng.random() < _LRA_SHARE:
        verdict, _ = solve_lra(engine.call_args_list[0].args[0], Deadline(_LRA_SECONDS))
        trial.coverage.append(("SMT(LRA)", str(verdict)))
        if verdict not in ("unknown", *judge.verdicts()):
            trial.faults.append(f"SMT(LRA) says {verdict}")
    has_values = answer.verdict != "endless" and rng.random() < _AGENT_SHARE
    if has_values and (odds := random_odds(case.world, rng)) is not None:
        trial.faults += agent_faults(case, kept["setting"], odds)
        trial.coverage.append(("an agent that draws", case.goal.kind))
    return trial


def _kinds(case):
    kinds = {"objective": case.goal.kind, "row": case.row, "numerics": case.numerics}
    kinds |= {"memory": str(case.memory), "constraints": str(len(case.constraints))}
    kinds |= {"over": case.over, "masks": str(bool(case.world.masked))}
    kinds |= {"template": str(bool(case.template))}
    sides = [("condition", f"{side.goal.kind} over the {side.over}") for side in case.sides]
    return [*kinds.items(), *sides, *(("constraint", kind) for kind, *_ in case.constraints)]


def _sign(goal):
    return -1 if goal.kind == "cost" else 1


def _overall_sign(case):
    return -1 if case.over == "regret" else _sign(case.goal)


def _ask(case, setting, judge, strategy, workers):
    sign, threshold = _overall_sign(case), judge.threshold
    arguments = _question(case, setting) | {"time_limit": _SECONDS, "seed": case.seed}
    arguments["threshold"] = None if threshold is None else float(sign * threshold)
    arguments["constraints"] += map(_side_condition, case.sides, judge.limits)
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="error"))
        warnings.filterwarnings("ignore", message=".*(same|no entry)")
        warnings.filterwarnings("ignore", module=__name__)  # The notes on a poor answer.
        if case.seed % _ONE_IN_FULL:
            stack.enter_context(mock.patch.object(choice, "exact_source", setting.source))
            stack.enter_context(mock.patch.object(Auditor, "before_search"))
            stack.enter_context(without_last_check())
            stack.enter_context(mock.patch("smpmc_gym.export.family.check_model"))
        if strategy == "editing first":
            stack.enter_context(mock.patch.object(Editing, "entry_cost", -10_000_000))
        elif strategy != "all":
            only = {strategy: lineup.STRATEGIES[strategy]}
            stack.enter_context(mock.patch.object(lineup, "STRATEGIES", only))
        if workers == "two threads":
            arguments["executor"] = stack.enter_context(ThreadPoolExecutor(2))
        arguments["workers"] = 1 if workers == "one" else 2
        try:
            policy = sg.synthesize(setting.family, progress=False, **arguments)
        except (sg.Infeasible, sg.Undecided) as error:
            return Answer("unsat" if isinstance(error, sg.Infeasible) else "unknown")
        except ValueError as error:
            if "a horizon or a discount" not in str(error):
                raise
            return Answer("endless")
        return _answer(case, setting.style, policy, sign)


def _question(case, setting):
    return {
        "objective": setting.objective,
        "tree": case.row != "table",
        "max_nodes": case.max_nodes,
        "max_depth": case.max_depth,
        "memory": case.memory,
        "tolerance": case.tolerance,
        "over": case.over,
        "features": setting.features,
        "template": case.template and "\n".join(_lines(case.template, setting.style, case.memory)),
        "constraints": [_constraint(case.world, setting.style, *c) for c in case.constraints],
    }


def _lines(template, style, memory):
    if template is None:
        return ["?"]
    if len(template) == 2:
        action, state = template
        return [str(action + style.first_action) + f", memory = {state}" * (memory > 1)]
    column, most, *sides = template
    left, right = (["  " + line for line in _lines(side, style, memory)] for side in sides)
    return [f"if {(*FEATURES, 'memory')[column]} <= {most}:", *left, "else:", *right]


@cache
def _objective(goal):
    def marked(mark):
        return lambda step: step.info["mark"] == mark

    if goal.kind == "reach":
        return sg.Reach(marked("goal"), marked("avoid") if goal.stops else None, goal.horizon)
    if goal.kind == "return":
        return sg.Return(float(goal.discount), goal.horizon)
    until = marked("goal") if goal.stops else None
    return sg.Cost(lambda step: -step.reward, until, float(goal.discount), goal.horizon)


def _side_condition(side, limit):
    sign = side.sign * _sign(side.goal)
    kind = sg.AtLeast if sign > 0 else sg.AtMost
    return kind(_objective(side.goal), float(sign * limit), over=side.over)


def _constraint(world, style, kind, *arguments):
    first = style.first_action

    def takes(p, observation, memory, action):
        return p.action(style.observation(world, observation), memory) == action + first

    match kind, arguments:
        case "forbid", (action, column, most):
            return sg.Forbid(action + first, where=lambda row: row[FEATURES[column]] <= most)
        case (("same" | "different"), group):
            relation = sg.SameAction if kind == "same" else sg.DifferentAction
            return relation(*(style.observation(world, index) for index in group))
        case "budget", (limit, costs):
            return sg.Budget(limit, lambda row, action: costs[row["a"], row["b"]][action - first])
        case "formula", decisions:
            return sg.Formula(lambda p: z3.Or([takes(p, *decision) for decision in decisions]))
    decision, parameter, option = arguments
    return sg.Formula(
        lambda p: z3.Implies(takes(p, *decision), p.variant(f"p{parameter}") != option)
    )


def _answer(case, style, policy, sign):
    """Read the policy by letting it act, at each observation in each memory state."""
    table = []
    for index in range(len(case.world.features)):
        for memory in range(case.memory):
            state = np.array([memory]) if case.memory > 1 else None
            action, state = policy.predict(style.observation(case.world, index), state)
            table.append((int(action) - style.first_action, 0 if state is None else int(state[0])))
    proved = policy.certificate
    return Answer(
        "sat",
        tuple(table),
        policy.n_nodes,
        policy.depth,
        sign * proved.value,
        variant_of(proved.worst_variant),
        {variant_of(variant): _sign(case.goal) * value for variant, value in proved.values.items()},
        sign * proved.bound,
        proved.optimal,
        proved.minimal,
        any("not for its size" in note for note in policy.notes),
        tuple(_sign(s.goal) * v for s, v in zip(case.sides, proved.constraints, strict=True)),
        policy.n_nodes and policy.rule.nested(),
    )
