"""Faults put back into export on purpose, one at a time, to show that they would be found."""

import contextlib
import copy
import functools
import itertools
import re
from unittest import mock

import numpy as np

from smpmc_gym.envs import copying
from smpmc_gym.export.standins.draw import Draw
from smpmc_gym.export.state import references
from tests.programs.judge import judge
from tests.programs.paths import without_last_check
from tests.programs.search import sources


def _copying():
    """An instance is copied by `deepcopy`, which leaves its closures pointing at the original."""

    def keep(self, env):
        self.env = env

    def make(self):
        return copy.deepcopy(self.env)

    return mock.patch.multiple(copying.Copier, __init__=keep, make=make)


def _stand_in():
    """An entry of an array of draws compares to a Python `bool`."""
    sound = Draw._compare

    def compare(self, *arguments):
        answer = sound(self, *arguments)
        return bool(answer) if type(answer) is np.bool_ else answer

    return mock.patch.object(Draw, "_compare", compare)


def _state_discovery():
    """An object in compiled code is taken for constant."""
    return mock.patch.object(references, "_CONSTANT", (*references._CONSTANT, bytearray))


MUTANTS = {
    "copying": (_copying, r"(lambda|patch_step).*EnvFamily\(\["),
    "stand-in": (_stand_in, r"random\(1\)(\[0\]|\))"),
    "state discovery": (_state_discovery, "bytearray"),
}
"""Each with a pattern. A program without it never runs the broken code, and is skipped."""

FINDERS = {
    "the oracle": (without_last_check, "wrong"),
    "the audit": (contextlib.nullcontext, "mismatch"),
}
"""What else is switched off, and the verdict that counts. The sampled check is off for both."""


def first_catch(name, finder, cases):
    """Return the number of the first program that fails only when broken, and how it fails."""
    (broken, pattern), (alone, kind) = MUTANTS[name], FINDERS[finder]
    for number, (_, source) in enumerate(itertools.islice(sources(), cases), start=1):
        if re.search(pattern, source, re.S):
            with broken(), alone():
                verdict = judge(source, paths=(), sampled_check=False)
            if verdict.kind == kind and _is_right(source):
                return number, verdict.detail
    return None


@functools.cache
def _is_right(source):
    return judge(source, paths=(), sampled_check=False).kind == "right"
