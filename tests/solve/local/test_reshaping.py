"""The compiled local searches, against the exact solver and against trees that are planted."""

import itertools
from contextlib import closing, suppress

import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Workers
from smpmc_gym.model.mdp import END, Measure, Parameter
from smpmc_gym.model.problem import Problem
from smpmc_gym.model.tree import Leaf, Split, Tree
from smpmc_gym.solve.exact.tables import Refinement
from smpmc_gym.solve.local.reshaping import base, walking
from smpmc_gym.solve.local.reshaping.edits import new_editor
from smpmc_gym.solve.local.reshaping.flat import SIZE, Coding
from smpmc_gym.solve.local.reshaping.refitting import Refitting
from smpmc_gym.solve.local.reshaping.testbed import block_of, joined
from smpmc_gym.solve.local.reshaping.walker import Reshaping
from smpmc_gym.solve.portfolio import lineup
from smpmc_gym.solve.search import Search
from smpmc_gym.solve.workspace import Workspace
from tests.builder import Builder
from tests.models import with_policy, worst_value


def random_tree(rng, tests, memory=1):
    if tests == 0:
        return Leaf(int(rng.integers(3)), int(rng.integers(memory)))
    left = int(rng.integers(tests))
    below = random_tree(rng, left, memory), random_tree(rng, tests - 1 - left, memory)
    return Split(int(rng.integers(3)), int(rng.integers(4)), *below)


def random_problem(rng, horizon, discount, memory):
    """Two variants of 12 states. The third feature orders them as the first does, in reverse."""
    builder = Builder([Parameter("variant", ("a", "b"), controllable=False)])
    builder.add_state()
    builder.add_choice([(1, 1.0, 0.0)], horizon=horizon)
    for state in range(12):
        builder.add_state(observation=state)
        for action, variant in itertools.product(range(3), range(2)):
            branches = [(t, 0.4, rng.normal()) for t in rng.choice(12, 2, replace=False) + 1]
            builder.add_choice([*branches, (END, 0.2, 0.0)], {0: [variant]}, action=action)
    features = np.array([(a, b, 4 - a) for a in range(4) for b in range(3)])
    mdp = builder.build(Measure(discount=discount))
    return Problem(*with_policy(mdp, features, "xyz", memory=memory), tree=True)


@pytest.mark.parametrize("memory", [1, 2])
@pytest.mark.parametrize(("horizon", "discount"), [(None, 1), (None, 0.9), (3, 1), (40, 0.9)])
def test_after_many_edits_the_kernel_has_the_values_of_its_tree(horizon, discount, memory):
    rng = np.random.default_rng(memory)
    workspace = Workspace(random_problem(rng, horizon, discount, memory), seed=0)
    for variant in range(2):
        workspace.knowledge.add_witness(workspace.space.variant((variant,)))
    witnesses, trees, coding = workspace.witnesses, workspace.trees, Coding(workspace.trees)
    bed = joined([block_of(witness, trees) for witness in witnesses])
    high, weight, never = np.full(2, 100.0), np.full(2, 1e4), np.zeros(2, np.bool_)
    goal = walking.Goal(high, high, weight, never, 10, 4, 1e3, 0.0, True, 1.0)
    for n_edits in (0, 0, 5, 500):
        first = random_tree(rng, 4, memory)
        flat, editor = coding.flat(first), new_editor(coding.ranks, len(trees.leaves), 20)
        editor.tree[: len(flat)] = flat
        assert trees.picks(coding.nested(editor.tree)) == trees.picks(first)
        survey = walking.new_survey(bed, editor, coding.fits(workspace.rules.box))
        walking.walk(bed, editor, survey, goal, n_edits, 2**60, np.array([0, 2**60]))
        last = coding.nested(editor.tree)
        exact = [witness.model.restrict(trees.policy(last)).bound() for witness in witnesses]
        assert survey.runs.value == pytest.approx(exact, abs=1e-3)
        assert Tree.of(last).n_nodes == editor.tree[0, SIZE] and Tree.of(last).depth <= 4
    assert trees.picks(last) != trees.picks(first)


def corridors(seed, slip, **question):
    """Each of 20 variants is a corridor of 6 cells, where only a planted tree's action goes on.

    So a tree is worth 0 until it is right in all. Three of the six features are noise.
    """
    rng = np.random.default_rng(seed)
    left = Split(1, 1, Leaf(0), Split(2, 2, Leaf(1), Leaf(2)))
    right = Split(2, 0, Leaf(0), Split(1, 2, Leaf(2), Split(0, 3, Leaf(0), Leaf(1))))
    planted, features = Tree.of(Split(0, 1, left, right)), rng.integers(5, size=(120, 6))
    builder = Builder([Parameter("corridor", tuple(map(str, range(20))), controllable=False)])
    builder.add_state()
    for variant in range(20):
        builder.add_choice([(6 * variant + 1, 1.0, 0.0)], {0: [variant]})
    for cell, good in enumerate(planted.action[planted.leaves(features)]):
        builder.add_state(observation=cell)
        onward = (END, 1 - slip, 1.0) if cell % 6 == 5 else (cell + 2, 1 - slip, 0.0)
        for action in range(3):
            moves = [onward, (cell + 1, slip, 0.0)][: 1 + (slip > 0)]
            builder.add_choice(moves if action == good else [(END, 1.0, 0.0)], action=action)
    return Problem(*with_policy(builder.build(), features, "xyz"), tree=True, **question)


@pytest.mark.parametrize(
    ("kind", "slip", "question"),
    [
        (Reshaping, 0.0, {"max_nodes": 13}),
        (Reshaping, 0.3, {"threshold": 0.5}),
        (Reshaping, 0.0, {"max_depth": 4}),
        (Refitting, 0.3, {}),
    ],
)
def test_a_planted_tree_is_found_with_no_other_search_of_trees(kind, slip, question, monkeypatch):
    monkeypatch.setattr(lineup, "weights", lambda *_: {Refinement: 1, kind: 1})
    problem = corridors(0, slip, **question)
    with closing(Search(problem)) as search:

        def stop_when_found():
            status = search.status()
            is_small = status.nodes and (status.nodes <= 13 or "max_depth" in question)
            if (is_small and status.value > 0.5) or search.work > 2e10:
                raise OutOfTime

        with suppress(OutOfTime):
            search.run(Workers(), Deadline(), stop_when_found)
        solution = search.outcome(Deadline()).solution
    assert solution.value == pytest.approx(1) == float(worst_value(problem.mdp, solution.policy))
    assert solution.tree.depth <= 4 if "max_depth" in question else solution.tree.n_nodes <= 13
    assert not solution.minimal
    # Any other signature would be compiled in the midst of a search, on the user's time.
    assert len(walking.walk.signatures) == len(walking.refit.signatures) == 1


def test_a_small_problem_needs_none_of_these_kernels(lakes, monkeypatch):
    monkeypatch.delattr(base, "load_editing_kernels")
    assert sg.synthesize(lakes, max_nodes=7).certificate.minimal
