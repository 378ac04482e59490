"""Faults put back into export on purpose, one at a time, to show that they would be found."""

import copy
import functools
import re
from unittest import mock

import numpy as np

from smpmc_gym.envs import copying
from smpmc_gym.envs.places import NamedRecord
from smpmc_gym.export.standins.draw import Draw
from smpmc_gym.export.state import discovery
from tests.programs.judge import Plan, judge
from tests.programs.search import source_of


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
    """The attributes of classes are taken for constant."""
    return mock.patch.object(discovery, "class_record", lambda cls: NamedRecord(cls, [], ""))


MUTANTS = {
    "copying": (_copying, r"(0: lambda|patch_step).*EnvFamily\(\["),
    "stand-in": (_stand_in, r"random\(1\)(\[0\]|\))"),
    "state discovery": (_state_discovery, r"World\.[xyz] ="),
}
"""Each with a pattern. A program without it never runs the broken code, and is skipped."""

_SLOW = re.compile(r"pandas|scipy|networkx|range\(8\)")
"""What a program has that takes long to judge."""

FINDERS = {"the oracle": (False, "wrong"), "the audit": (True, "mismatch")}
"""Whether the audit is on, and the verdict that counts."""


def first_catch(name, finder, seeds):
    """Return the seed of the first program that fails only when broken, and how it fails."""
    (broken, pattern), (is_audited, kind) = MUTANTS[name], FINDERS[finder]
    for seed in seeds:
        if re.search(pattern, source := source_of(seed), re.S) and not _SLOW.search(source):
            with broken():
                verdict = judge(source, Plan(is_audited=is_audited))
            if verdict.kind == kind and _is_right(source):
                return seed, verdict.detail
    return None


@functools.cache
def _is_right(source):
    return judge(source, Plan(is_audited=False)).kind == "right"
