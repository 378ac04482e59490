"""Solve a generated sketch, and compare each claim with the oracle's table."""

import math
import tempfile
from pathlib import Path
from unittest import mock

from hypothesis import HealthCheck, given, seed, settings

import smpmc_gym as sg
from tests.formats.differential.generator import cases
from tests.formats.differential.oracle import MemberRefused, table_of_values, write_drn


def run(count, first_seed):
    """Return the kind and outcome of each distinct sketch. A wrong claim is shrunk, and raised."""
    outcomes = {}

    @seed(first_seed)
    @settings(
        max_examples=count,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        report_multiple_bugs=False,
    )
    @given(cases())
    def check(case):
        if repr(case) not in outcomes:
            with tempfile.TemporaryDirectory() as folder:
                outcomes[repr(case)] = case.kind, judge(case, Path(folder))

    check()
    return list(outcomes.values())


def judge(case, folder):
    try:
        table = table_of_values(case, folder)
    except MemberRefused:
        table = None
    try:
        result = solve(case, folder)
    except sg.SketchError as error:
        if case.kind == "drn" and " goal" not in (folder / "sketch.templ").read_text():
            return "refused: no state has the label"
        assert table is None, f"Storm reads each member, and we say: {error}"
        return "refused, as by Storm"
    assert table is not None, "Storm refuses a member"
    order = sorted(range(len(case.properties)), key=lambda i: bool(case.properties[i].threshold))
    properties = [case.properties[i] for i in order]
    worst = {
        policy: [
            (min if case.properties[i].maximize else max)(v[i] for v in variants) for i in order
        ]
        for policy, variants in table.items()
    }
    if any(
        is_near_tie(*pair) for row in worst.values() for pair in zip(properties, row, strict=True)
    ):
        return "too close to call"
    feasible = {policy: row for policy, row in worst.items() if all(map(meets, properties, row))}
    assert result.verdict == ("sat" if feasible else "unsat"), worst
    if feasible:
        check_solution(case, result, properties[0], feasible)
    return result.verdict


def solve(case, folder):
    (folder / "sketch.templ").write_text(case.text)
    (folder / "sketch.props").write_text("\n".join(map(str, case.properties)))
    if case.kind == "drn":
        write_drn(case, folder, folder / "sketch.templ")
    is_robust = case.kind == "dtmc" and any(hole.name.startswith("env") for hole in case.holes)
    # Families that Storm can list are too small for their commands to be worth factoring.
    with mock.patch(
        "smpmc_gym.formats.sketch.program.commands._has_many_combinations", lambda _: case.factored
    ):
        return sg.solve_sketch(folder, forall="^env" if is_robust else None)


def check_solution(case, result, first, feasible):
    claimed = [result.value, *result.constraints]
    if first.threshold is None:
        best = (max if first.maximize else min)(row[0] for row in feasible.values())
        assert result.optimal and is_close(result.value, best), (result, feasible)
    if case.kind == "dtmc":
        printed = [line.split(" = ")[1] for line in result.policy.splitlines()]
        rows = [
            row for policy, row in feasible.items() if all(map(is_same_option, policy, printed))
        ]
    else:
        rows = list(feasible.values())
    if case.kind not in ("mdp", "drn"):  # Of those, Storm gives only the best policy's value.
        assert any(all(map(is_close, row, claimed)) for row in rows), (result, feasible)


def is_same_option(first, second):
    return first == second or (first[0].isdigit() and float(first) == float(second))


def is_close(first, second):
    return math.isclose(first, second, rel_tol=1e-5, abs_tol=1e-7)


def is_near_tie(asked, value):
    return bool(asked.threshold) and 0 < abs(value - float(asked.threshold)) < 1e-5


def meets(asked, value):
    if asked.threshold is None:
        return True
    lead = (value - float(asked.threshold)) * (1 if asked.maximize else -1)
    return lead > 0 if asked.strict else lead >= 0
