"""Hold what the package says of a program against the oracle."""

import itertools
import re
import warnings
import zlib
from typing import NamedTuple

import numpy as np

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Workers
from smpmc_gym.export import FamilyExport, family_model
from smpmc_gym.model.mdp import owners
from tests.export.solving import selected
from tests.programs import oracle
from tests.programs.paths import DEFAULT, PATHS, applies, exported, on_demand

_LONGEST_EPISODE = 16
_TIME_LIMIT = 15


class Verdict(NamedTuple):
    kind: str
    """"right", "refused", "unfit", or one of `FAULTS`."""
    detail: str = ""


FAULTS = ("wrong", "mismatch", "crash")
"""A false claim or model; a false model that the package's own check caught; any other error."""


class _Wrong(Exception):
    pass


def judge(source, *, paths=tuple(PATHS), answer=True, sampled_check=None):
    """Judge one answer of the interface, and the model that each path of export makes.

    The real play after an export would hide which models are wrong, and costs time. So by default
    only one program in four gets it.
    """
    number = zlib.crc32(source.encode())
    sampled_check = number // 30 % 4 == 0 if sampled_check is None else sampled_check
    with warnings.catch_warnings(action="ignore"):
        try:
            truth = oracle.enumerate_program(source)
        except oracle.Unfit as unfit:
            return Verdict("unfit", cause(unfit))
        trial = _Trial(source, truth, number, sampled_check)
        try:
            trial.run(paths, answer)
        except _Wrong as wrong:
            return Verdict("wrong", f"{trial.place}: {wrong}")
        except sg.ExportError as error:
            if "does not match" in str(error):
                return Verdict("mismatch", f"{trial.place}: {error}")
            return Verdict("refused", f"{trial.place}: {cause(error)}")
        except (sg.Undecided, OutOfTime):
            return Verdict("refused", f"{trial.place}: out of time")
        except Exception as error:
            return Verdict("crash", f"{trial.place}: {type(error).__name__}: {error}")
    return Verdict("right")


class _Trial:
    def __init__(self, source, truth, number, sampled_check):
        self.place = "the answer"
        self._source, self._truth, self._number = source, truth, number
        self._sampled_check = sampled_check
        self._tables = _all_tables(truth)
        self._exact = oracle.values(truth, self._tables)

    def run(self, paths, answer):
        if answer:
            with oracle.loaded(self._source) as program, exported(self._sampled_check) as models:
                if self._number % 6 == 0:
                    _judge_verification(program, self._truth, self._tables, self._exact)
                elif self._number % 6 == 1:
                    with on_demand():
                        _judge_answer(program, self._truth, self._exact, self._number)
                else:
                    _judge_answer(program, self._truth, self._exact, self._number)
                for model in models[:1]:  # It is the default path's, which need not run again.
                    self.place, paths = DEFAULT, [path for path in paths if path != DEFAULT]
                    _judge_model(model, self._tables, self._exact)
        for self.place in paths:
            with oracle.loaded(self._source) as program, PATHS[self.place](), exported(False):
                if not applies(self.place, program, self._number):
                    continue
                deadline = Deadline(_TIME_LIMIT)
                model = family_model(program.family(), program.objective(), deadline=deadline)
                _judge_model(model, self._tables, self._exact)
        if paths and self._number // 7 % 2 == 0:
            path = list(PATHS)[self._number // 14 % len(PATHS)]
            self.place = f"{path}, with several objectives"
            with oracle.loaded(self._source) as program, PATHS[path](), exported(False):
                _judge_channels(program, self._tables, self._exact, self._number)


def cause(error):
    """Return a message without what is particular to one program."""
    text = re.sub(r"^(World|make)( \(.*?\))? ", "", str(error))
    text = re.sub(r" with action .* in the state \(.*\):", "", text, flags=re.S)
    return re.sub(r"`.*?`|-?\d[\d.,]*", "_", text.partition(". ")[0])[:160]


def _all_tables(truth):
    rows = np.array(list(itertools.product(range(3), repeat=len(truth.observations))))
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
    miss = [None, None, None, -step, step][number % 5]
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
    if claim.optimal and "tree" in question and not _is_close(worth, best):
        raise _Wrong(f"{claim.value} is called optimal, but {sign * best} is possible")
