"""A mission's automaton as C99 and as a Python module, each of which needs nothing else."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence

from smpmc_gym.envs.staged import Automaton
from smpmc_gym.policy.code.outline import ascii_line, identifiers

_C = """\
/*
 * Made by smpmc-gym, for the mission
{formula}
 *
 * An episode starts at the stage MISSION_START. After each step, call mission_next with whether
 * each label holds of that step, at the places that the MISSION_LABEL_ constants give. It returns
 * the new stage, which the policy reads as a feature. Stop at MISSION_DONE or MISSION_FAILED.
 */

enum {{
    MISSION_N_STAGES = {n_stages},
    MISSION_START = 0,
    MISSION_DONE = {done},
    MISSION_FAILED = {failed}
}};

enum {{
{labels}
    MISSION_N_LABELS = {n_labels}
}};

int mission_next(int stage, const int *labels);

/* A node below MISSION_N_STAGES is a stage. Any other is a test: a label, and a node if it is
 * false and if it is true. The first table has the node at which each stage begins. */
static const long mission_first[] = {{
{first}
}};

static const long mission_tests[][3] = {{
{tests}
}};

int mission_next(int stage, const int *labels)
{{
    long node = stage >= 0 && stage < MISSION_N_STAGES ? mission_first[stage] : -1;
    while (node >= MISSION_N_STAGES) {{
        const long *test = mission_tests[node - MISSION_N_STAGES];
        node = labels[test[0]] ? test[2] : test[1];
    }}
    return node < 0 ? MISSION_FAILED : (int)node;
}}
"""

_PYTHON = '''\
# Made by smpmc-gym, for the mission
{formula}

LABELS = {labels}
N_STAGES = {n_stages}
START = 0
DONE = {done}
FAILED = {failed}

# A node below N_STAGES is a stage. Any other is a test: a label, and a node if it is false and if
# it is true. The first table has the node at which each stage begins.
_FIRST = [
{first}
]

_TESTS = [
{tests}
]


def next_stage(stage, labels):
    """Return the stage after a step. `labels` maps each name to whether it holds of that step."""
    node = _FIRST[stage] if 0 <= stage < N_STAGES else -1
    while node >= N_STAGES:
        label, if_false, if_true = _TESTS[node - N_STAGES]
        node = if_true if labels[LABELS[label]] else if_false
    return FAILED if node < 0 else node
'''


def c_source(formula: str, labels: Sequence[str], automaton: Automaton) -> str:
    """Return the text of the C file."""
    constants = enumerate(identifiers(list(labels)))
    # C has no empty arrays.
    tests = [f"{{{label}, {no}, {yes}}}" for label, no, yes in automaton.tests or [(0, 0, 0)]]
    return _C.format(
        **_shared(automaton),
        formula=_wrapped(ascii_line(formula), " *     "),
        labels="\n".join(f"    MISSION_LABEL_{name} = {at}," for at, name in constants),
        n_labels=len(labels),
        tests=_listed(tests),
    )


def python_source(formula: str, labels: Sequence[str], automaton: Automaton) -> str:
    """Return the text of the Python module."""
    return _PYTHON.format(
        **_shared(automaton),
        formula=_wrapped(ascii_line(formula), "#     "),
        labels=ascii(tuple(labels)),
        tests=_listed(automaton.tests),
    )


def _shared(automaton: Automaton) -> dict[str, object]:
    """Where a mission cannot fail, the stage after the last stands for failure."""
    first, _, done = automaton
    return {"n_stages": len(first), "done": done, "failed": done + 1, "first": _listed(first)}


def _listed(items: Iterable[object]) -> str:
    return _wrapped(" ".join(f"{item},".replace(" ", "") for item in items), "    ")


def _wrapped(text: str, indent: str) -> str:
    return textwrap.fill(
        text, 100, initial_indent=indent, subsequent_indent=indent, break_long_words=False
    )
