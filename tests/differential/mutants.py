"""Faults put into the package on purpose, one at a time, to show that the test can fail.

Each is of a kind that Storm's second opinion cannot see: only brute force can.
"""

from __future__ import annotations

from contextlib import suppress
from unittest import mock

import numpy as np

import smpmc_gym as sg
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.export.standins import laws
from smpmc_gym.solve.smpmc import theory
from smpmc_gym.solve.smpmc.tree_encoding import TreeEncoding
from smpmc_gym.solve.smpmc.z3_solver import no
from tests.differential.trial import run_trial


def _bound():
    """Where choices are left open, the bound is 1 % too low."""
    sound = SubMDP.bound

    def bound(self):
        has_choices = np.diff(self.graph.choice_start.astype(int)).max() > 1
        value = sound(self)
        return value * (0.99 if value > 0 else 1.01) if has_choices else value

    def reaches(self, cutoff, hastily=False):
        return bound(self) >= cutoff

    return mock.patch.multiple(SubMDP, bound=bound, reaches=reaches)


def _conflict():
    """A conflict forgets one of the options that would escape it."""
    sound = theory.explain

    def explain(*arguments):
        conflict = sound(*arguments)
        return conflict._replace(escapes=conflict.escapes[1:])

    return mock.patch.object(theory, "explain", explain)


def _tree_encoding():
    """A wrong breaking of symmetry: the root may only ask the first of the possible tests."""
    sound = TreeEncoding.__init__

    def build(self, smt, trees, n_tests, *arguments):
        sound(self, smt, trees, n_tests, *arguments)
        if n_tests:
            smt.require(no(self.later(0, 1)))

    return mock.patch.object(TreeEncoding, "__init__", build)


def _export():
    """A uniform draw is skewed by a thousandth, too little for any sampling to show."""
    sound = laws.pieces

    def pieces(*arguments):
        ends, chances = sound(*arguments)
        skewed = [chances[0] * 1.001, *chances[1:]]
        return ends, tuple(chance / sum(skewed) for chance in skewed)

    return mock.patch.object(laws, "pieces", pieces)


MUTANTS = {
    "bound": _bound,
    "conflict": _conflict,
    "tree encoding": _tree_encoding,
    "export": _export,
}


def first_catch(name, seeds):
    """Return the first seed that gets a wrong answer only when broken, and what is wrong with it.

    Z3 runs alone, since a shortcut could find the right answer first. To give up is not wrong.
    """
    for seed in seeds:
        faults = []
        with MUTANTS[name](), suppress(sg.SmpmcError):
            faults = run_trial(seed, "smpmc").faults
        faults = [fault for fault in faults if "unproved" not in fault and "unknown" not in fault]
        if faults and not run_trial(seed, "smpmc").faults:
            return seed, faults[0]
    return None
