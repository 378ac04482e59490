"""Questions about success, which a model's graph answers: can it be had, where, and how soon.

A step succeeds if it pays. Where steps can only cost, it succeeds if it ends the episode.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.check import normal_form
from smpmc_gym.check.meter import Meter
from smpmc_gym.model.admitted import Assignment, Listed
from smpmc_gym.model.boxes import Space, enabled_choices
from smpmc_gym.model.mdp import END, NONE, ColoredMDP, Ints, Measure
from smpmc_gym.model.problem import Box


def only_costs(mdp: ColoredMDP) -> bool:
    """Return whether no step can gain, and some can lose."""
    gains = normal_form.sign(mdp) * np.append(mdp.reward, mdp.clock_reward)
    return not (gains > 0).any() and (bool((gains < 0).any()) or not mdp.measure.maximize)


def chance_of_success(mdp: ColoredMDP, *, by_ending: bool) -> ColoredMDP:
    """Return a model whose value is above 0 just where a successful step is possible."""
    gain, rows, timed = normal_form.sign(mdp) * mdp.reward, None, np.zeros((0, 0))
    succeeds = mdp.target == END if by_ending else gain > 0
    succeeds[mdp.masked_branches] = False
    if mdp.clock_row is not None and not by_ending:  # Whether these pay depends on the time.
        is_timed = mdp.clock_row != NONE
        terms = np.column_stack([gain, mdp.clock_row])[is_timed]
        kinds, kind = np.unique(terms, axis=0, return_inverse=True)
        pay = kinds[:, :1] + normal_form.sign(mdp) * mdp.clock_reward[kinds[:, 1].astype(int)]
        rows, timed = mdp.clock_row.copy(), (pay > 0).astype(np.float64)
        rows[is_timed], succeeds[is_timed] = kind, False
    return replace(
        mdp,
        target=np.where(succeeds, END, mdp.target).astype(np.int32),
        reward=succeeds.astype(np.float64),
        measure=Measure(is_probability=True),
        clock_row=rows,
        clock_reward=timed,
        masked=None,
    )


def among(mdp: ColoredMDP, variants: Iterable[Assignment]) -> ColoredMDP:
    """Return the model of a family with just these variants."""
    shape = [len(parameter.options) for parameter in mdp.variant_parameters]
    return replace(mdp, admitted=Listed(shape, sorted(variants)))


class Prospects:
    """Says where a controller that sees the state and the variant could succeed."""

    def __init__(self, chance: ColoredMDP, deadline: Deadline) -> None:
        self.space = Space(chance)
        self._form = normal_form.possibly(chance, Meter(deadline))

    def is_hopeless(self, box: Box) -> bool:
        """Return True only if no policy in the box can succeed in any of its variants."""
        return self._form.restrict(self.space.narrowed(box)).bound() < math.inf

    def widened(self, variant: Box) -> Box:
        """Free each parameter of a hopeless variant whose option makes no difference to that."""
        box = variant
        for parameter in self.space.uncontrollable:
            wider = box.copy()
            wider[self.space.options(parameter)] = True
            box = wider if self.is_hopeless(wider) else box
        return box


def fewest_steps(chance: ColoredMDP, variant: Box, deadline: Deadline) -> int | None:
    """Return the length of the shortest way to success, whatever the horizon, if there is one."""
    for steps, branches in enumerate(chance.levels(enabled_choices(chance, variant))):
        deadline.check()
        if chance.reward[branches].any() or _pays_by_clock(chance, branches, steps - 1):
            return steps
    return None


def _pays_by_clock(chance: ColoredMDP, branches: Ints, time: int) -> bool:
    if chance.clock_row is None:
        return False
    rows = chance.clock_row[branches]
    return bool(chance.clock_reward[rows[rows != NONE], time : time + 1].any())


def horizon_in(mdp: ColoredMDP, variant: Box) -> int | None:
    """Return how many steps an episode of a variant may take."""
    steps = int(mdp.horizon[enabled_choices(mdp, variant)[: len(mdp.horizon)]][0])
    return None if steps == NONE else steps
