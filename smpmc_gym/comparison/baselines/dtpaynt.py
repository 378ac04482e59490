"""dtPAYNT (Andriushchenko, Češka, Junges and Macák, 2025): stock PAYNT, in a process of its own.

It finds the best tree of a given depth for one MDP, so it gets one variant, as a DRN file whose
states have our features as their variables. It takes no limit on steps, so a limit of H steps
becomes a chance of 1/H of ending in each, and a reward that depends on the time is that of the
first step. Its tree is then measured, like any agent, by the true objective in all variants.
"""

from __future__ import annotations

import json
import math
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smpmc_gym._arguments import seconds, whole_number
from smpmc_gym.comparison.baselines.course import Course
from smpmc_gym.comparison.baselines.trees import ANY_ACTION, PeerTree
from smpmc_gym.envs.record import Variant
from smpmc_gym.errors import Undecided
from smpmc_gym.export.arrays import reachable_states, variant_part
from smpmc_gym.formats.sketch.data import MODEL, PROPERTY, VALUATIONS
from smpmc_gym.model.mdp import END, NONE, START, ColoredMDP
from smpmc_gym.model.tree import Leaf, Longs, Node, Split

_LONGEST_HORIZON = 1_000
_SECONDS_TO_START = 10
"""For importing PAYNT and reading the model, beyond the time limit. Then the process is ended."""
_TREE_FOLLOWS = "printing the synthesized tree below:\n"
_TEST = re.compile(r"if f(\d+)(?:<=(-?\d+))?:")


@dataclass(frozen=True)
class PayntSettings:
    """What `options` may set."""

    depth: int | None = None
    """None: the least depth that has room for as many nodes as our tree has."""
    time_limit: float | None = None
    """None: that of the comparison."""

    def __post_init__(self) -> None:
        if self.depth is not None:
            whole_number("depth", self.depth, least=0)
        seconds("time_limit", self.time_limit)


def search(course: Course, variant: Variant, depth: int, time_limit: float) -> PeerTree:
    """Return dtPAYNT's best tree for one variant. Raises `Undecided` if it gives none."""
    model = course.setting.model
    mdp = variant_part(model.mdp, model.assignment(variant))
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder), mdp, model.feature_values, course.senses.n_actions)
        output = _run(folder, depth, time_limit)
    if _TREE_FOLLOWS not in output:
        last = output.strip().rpartition("\n")[2]
        raise Undecided(f"dtPAYNT gave no tree. Its last line: {last:.200}")
    lines = output.partition(_TREE_FOLLOWS)[2].splitlines()
    return PeerTree(_parsed(map(str.strip, lines)), course.senses)


def _run(folder: str, depth: int, time_limit: float) -> str:
    command = [sys.executable, "-m", "paynt", folder, "--tree-depth", str(depth)]
    command.append("--tree-enumeration")
    most = None
    if time_limit < math.inf:
        command += ["--timeout", str(max(1, math.ceil(time_limit)))]
        most = time_limit + _SECONDS_TO_START
    try:
        both = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(command, cwd=folder, timeout=most, text=True, **both)  # type: ignore[call-overload]
    except subprocess.TimeoutExpired:
        raise Undecided(f"dtPAYNT gave no tree within {most:g} s.") from None
    return str(done.stdout)


def _write(folder: Path, mdp: ColoredMDP, features: Longs, n_actions: int) -> None:
    """The start and the end offer every action, so that the tree need not tell them apart."""
    states = reachable_states(mdp).tolist()
    numbers = {state: number for number, state in enumerate([START, *states, END])}
    horizon = _LONGEST_HORIZON if mdp.horizon[0] == NONE else int(mdp.horizon[0])
    discount = mdp.measure.discount if mdp.measure.discount < 1 else 1 - 1 / max(horizon, 2)
    lines = ["state 0 init"]
    for action in range(n_actions):
        lines += _choice(mdp, 0, action, 1.0, numbers)
    for state in states:
        lines.append(f"state {numbers[state]}")
        for choice in range(*mdp.choice_start[state : state + 2]):
            lines += _choice(mdp, choice, int(mdp.action[choice]), discount, numbers)
    lines.append(f"state {numbers[END]} end")
    lines += [f"\taction a{action} [0]\n\t\t{numbers[END]} : 1" for action in range(n_actions)]
    n_choices = sum(line.startswith("\taction") for line in lines)
    header = "@type: MDP\n@parameters\n\n@reward_models\nreward\n"
    header += f"@nr_states\n{len(numbers)}\n@nr_choices\n{n_choices}\n@model"
    (folder / MODEL).write_text("\n".join([header, *lines, ""]))
    best = "max" if mdp.measure.maximize else "min"
    (folder / PROPERTY).write_text(f'R{{"reward"}}{best}=? [F "end"]\n')
    rows = features[mdp.observation[[states[0], *states, states[0]]]].tolist()
    named = [[[f"f{at}", value] for at, value in enumerate(row)] for row in rows]
    (folder / VALUATIONS).write_text(json.dumps(named))


def _choice(
    mdp: ColoredMDP, choice: int, action: int, discount: float, numbers: dict[int, int]
) -> list[str]:
    branches = slice(*mdp.branch_start[choice : choice + 2])
    probability, reward = mdp.probability[branches], mdp.reward[branches]
    if mdp.clock_row is not None and len(mdp.clock_reward):
        rows = mdp.clock_row[branches]
        reward = reward + np.where(rows == NONE, 0, mdp.clock_reward[rows, 0])
    law: dict[int, float] = defaultdict(float, {numbers[END]: 1 - discount})
    for target, p in zip(mdp.target[branches].tolist(), probability.tolist(), strict=True):
        law[numbers[target]] += discount * p
    targets = [f"\t\t{target} : {p!r}" for target, p in sorted(law.items()) if p > 0]
    return [f"\taction a{action} [{float(probability @ reward)!r}]", *targets]


def _parsed(lines: Iterator[str]) -> Node:
    """Read a tree as PAYNT prints it. A variable that is only 0 or 1 is tested as a boolean."""
    line = next(lines)
    if (test := _TEST.fullmatch(line)) is None:
        return ANY_ACTION if line == "__random__" else Leaf(int(line.removeprefix("a")))
    holds, _, fails = _parsed(lines), next(lines), _parsed(lines)
    if test[2] is None:
        return Split(int(test[1]), 0, fails, holds)
    return Split(int(test[1]), int(test[2]), holds, fails)
