"""Trees that draw an action where a leaf's is not on offer, against brute force."""

import itertools
import random

import numpy as np
import pytest

from smpmc_gym.solve.portfolio import lineup
from tests.formats.samples import DOORS, THROWS

STAGES = """mdp
module m
  s : [0..4] init 0;
  [a] s=0 -> (s'=1);
  [b] s=0 -> (s'=4);
  [c] s=1 -> (s'=2);
  [d] s=1 -> (s'=2);
  [e] s=2 -> (s'=3);
  [f] s=2 -> (s'=3);
endmodule
"""
ACTIONS, GOAL, TRAP = "abcd", 5, 6


def random_offers(seed):
    """For each state, the two targets and the cost of each action that it offers."""
    rng = random.Random(seed)
    return [
        {
            action: (rng.randint(s + 1, TRAP), rng.randint(0, GOAL), rng.randint(1, 9))
            for action in rng.sample(ACTIONS, rng.randint(1, 3))
        }
        for s in range(GOAL)
    ]


def program(offers):
    each = [(s, a, *move) for s, moves in enumerate(offers) for a, move in moves.items()]
    commands = [f"[{a}] s={s} -> 0.75:(s'={x}) + 0.25:(s'={y});" for s, a, x, y, _ in each]
    costs = [f"[{a}] s={s} : {cost};" for s, a, _, _, cost in each]
    lines = "mdp module m s : [0..6];", *commands, "endmodule rewards", *costs, "endrewards"
    return "\n".join(lines)


def values(offers, leaves):
    """Return the chance of the goal and the total cost, given the leaf of each state."""
    step, cost = np.zeros((GOAL, TRAP + 1)), np.zeros(GOAL)
    for s, (moves, leaf) in enumerate(zip(offers, leaves, strict=True)):
        taken = [moves[leaf]] if leaf in moves else list(moves.values())
        for x, y, paid in taken:
            np.add.at(step[s], [x, y], np.array([0.75, 0.25]) / len(taken))
            cost[s] += paid / len(taken)
    return np.linalg.solve(np.eye(GOAL) - step[:, :GOAL], np.column_stack([step[:, GOAL], cost]))[0]


@pytest.mark.parametrize(("nodes", "many_rows"), [(1, 100), (3, 100), (3, 0)])
@pytest.mark.parametrize("seed", range(6))
def test_the_best_tree_is_that_of_brute_force(solve, monkeypatch, seed, nodes, many_rows):
    monkeypatch.setattr(lineup, "MANY_ROWS", many_rows)
    offers, cuts = random_offers(seed), range(GOAL if nodes == 3 else 1)
    trees = itertools.product(cuts, [*ACTIONS, "random"], [*ACTIONS, "random"])
    every = np.array([values(offers, [x] * cut + [y] * (GOAL - cut)) for cut, x, y in trees])
    best = {"Pmax=? [F s=5]": every[:, 0].max(), "Rmin=? [F s>=5]": every[:, 1].min()}
    for formula, value in best.items():
        result = solve(program(offers), formula, nodes=nodes, fallback="random")
        assert (result.value, result.optimal) == (pytest.approx(value), True)


def test_a_leaf_may_serve_states_that_lack_its_action_only_with_a_fallback(solve):
    assert solve(STAGES, "Pmax=? [F s=3]", nodes=3).verdict == "unsat"
    result = solve(STAGES, "Pmax=? [F s=3]", nodes=3, fallback="random")
    assert (result.value, result.policy) == (1, "a")


@pytest.mark.parametrize(("other", "leaf"), [("b", "random"), ("random", "(random)")])
def test_a_leaf_may_draw_to_meet_two_thresholds(solve, other, leaf):
    fork = f"mdp module m s : [0..2]; [a] s=0 -> (s'=1); [{other}] s=0 -> (s'=2); endmodule"
    result = solve(fork, "P>=0.5 [F s=1];\nP>=0.5 [F s=2];", nodes=1, fallback="random")
    assert (result.policy, result.value, result.constraints) == (leaf, 0.5, (0.5,))


def test_a_fallback_goes_with_memory(solve):
    result = solve(DOORS, "Pmax=? [F won]", nodes=15, memory=2, fallback="random")
    assert result.value == pytest.approx(1)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (STAGES, {"fallback": "first", "nodes": 1}, 'must be "random" or None'),
        (STAGES, {"fallback": "random"}, "Give nodes"),
        (THROWS, {"fallback": "random"}, "has holes"),
    ],
)
def test_a_fallback_is_refused_where_it_has_no_meaning(solve, model, arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(model, "Pmax=? [F true]", **arguments)
