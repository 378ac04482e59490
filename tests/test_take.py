"""`ColoredMDP.take`, against models that are built choice by choice."""

from dataclasses import fields

import numpy as np
import pytest

from smpmc_gym.model.mdp import END, Parameter
from tests.builder import Builder

CHOICES = [
    (0, [(1, 1.0, 0.0)], {0: [0]}, {"horizon": 5}),
    (0, [(1, 0.5, 0.0), (2, 0.5, 0.0)], {0: [1]}, {"horizon": 9}),
    (1, [(2, 0.25, 1.0), (END, 0.75, 2.0)], {}, {"action": 0}),
    (1, [(1, 1.0, 3.0)], {0: [1]}, {"action": 1}),
    (2, [(END, 1.0, 4.0)], {0: [0]}, {"action": 0}),
]


def built(choices):
    builder = Builder([Parameter("p", ("a", "b"))])
    for state in range(3):
        builder.add_state(observation=state - 1)
        for owner, branches, color, rest in (CHOICES[choice] for choice in choices):
            if owner == state:
                builder.add_choice(branches, color, **rest)
    return builder.build()


def contents(mdp):
    """Literals are numbered as they come, so compare their options."""
    names = [f.name for f in fields(mdp) if "literal" not in f.name]
    arrays = {n: a.tolist() for n in names if isinstance(a := getattr(mdp, n), np.ndarray)}
    return arrays, mdp.literal_option[mdp.literal_start[mdp.color_literal]].tolist()


@pytest.mark.parametrize("choices", [[0, 1, 2, 3, 4], [1, 3], [0, 4], [1, 1, 2, 2, 4]])
def test_each_choice_keeps_its_branches_colour_action_and_horizon(choices):
    assert contents(built(range(5)).take(np.array(choices))) == contents(built(choices))


def test_states_and_branches_can_be_taken_too():
    states, branches = (np.array([0, 1, 2]), np.array([0, 2])), (np.arange(3), np.array([2, 6]))
    part = built(range(5)).take(np.array([1, 4]), states=states, branches=branches)
    assert (part.observation.tolist(), part.horizon.tolist()) == ([-1, 1], [9])
    assert (part.target.tolist(), part.reward.tolist()) == ([2, END], [0, 4])
