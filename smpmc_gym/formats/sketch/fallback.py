"""Add the action that dtPAYNT falls back on: a uniform draw among those that a state offers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smpmc_gym.formats.sketch.data import Sketch
from smpmc_gym.model.mdp import NONE, Bools, ColoredMDP, offsets, owners


def with_random_action(sketch: Sketch, least_actions: int) -> Sketch:
    """Return a sketch whose last action is the draw, in the states that offer so many others.

    The sketch must have no holes, so that a state has one choice for each of its actions.
    """
    names, graph = sketch.action_names, sketch.requirements[0].mdp
    draws = (graph.observation != NONE) & (np.diff(graph.choice_start) >= least_actions)
    requirements = tuple(
        replace(each, mdp=_with_draws(each.mdp, draws, len(names))) for each in sketch.requirements
    )
    name = "(random)" if "random" in names else "random"
    return replace(sketch, requirements=requirements, action_names=(*names, name))


def _with_draws(mdp: ColoredMDP, draws: Bools, action: int) -> ColoredMDP:
    """Give each state that `draws` a last choice, with the branches of all its others."""
    counts, after = np.diff(mdp.choice_start), mdp.choice_start[1:][draws]
    branches_of_state = mdp.branch_start[mdp.choice_start]
    first = np.insert(mdp.branch_start[:-1], after, branches_of_state[:-1][draws])
    end = np.insert(mdp.branch_start[1:], after, branches_of_state[1:][draws])
    branch_start = offsets(end - first)
    choice = owners(branch_start)
    branch = np.arange(len(choice), dtype=np.int32) + (first - branch_start[:-1])[choice]
    among = np.insert(np.ones(mdp.n_choices), after, counts[draws])
    return replace(
        mdp,
        choice_start=offsets(counts + draws),
        branch_start=branch_start,
        action=np.insert(mdp.action, after, action),
        color_start=np.zeros(len(branch_start), np.int32),
        target=mdp.target[branch],
        probability=mdp.probability[branch] / among[choice],
        reward=mdp.reward[branch],
    )
