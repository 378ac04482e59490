"""What the paper says of its worlds, and what can be worked out by hand, through the engine."""

import itertools
import runpy
from pathlib import Path

import gymnasium as gym
import pytest

import smpmc_gym as sg

COLORS = ("red", "green", "blue", "yellow")
ARRIVE = sg.Reach(lambda step: step.reward > 0)
EXAMPLES = Path(__file__).parents[3] / "examples"
# As (red, green, blue, yellow), with 0 north, 1 west, 2 south and 3 east.
BEETLES = {
    "one corner": (["bottom_left"], {*itertools.product((0, 1), range(4), [3], [0]), (3, 0, 3, 0)}),
    "three corners": (
        ["bottom_left", "bottom_right", "top_left"],
        {*itertools.product((0, 1), (0, 1), [3], [0]), (3, 0, 3, 0)},
    ),
}


def arrives_surely(env, table):
    """Play from each cell that the beetle comes to: it must be able to arrive from all of them."""
    env.reset(seed=0)
    moves, waiting = {}, [(env.position, env.reset()[0])]
    while waiting:
        cell, color = waiting.pop()
        if cell not in moves and cell != (3, 3):
            moves[cell] = set()
            for _ in range(60):
                env.position = cell
                seen = env.step(table[color])[0]
                moves[cell].add(env.position)
                waiting.append((env.position, seen))
    arriving = {(3, 3)}
    for _ in moves:
        arriving |= {cell for cell, targets in moves.items() if targets & arriving}
    return arriving >= moves.keys()


@pytest.mark.parametrize(("starts", "solutions"), BEETLES.values(), ids=BEETLES)
def test_the_beetle_has_its_solutions_by_brute_force(starts, solutions):
    envs = [variant.make().unwrapped for variant in sg.beetle_family(starts)]
    tables = [table for table in itertools.product(range(4), repeat=4) if table[2] != table[3]]
    assert {t for t in tables if all(arrives_surely(env, t) for env in envs)} == solutions


@pytest.mark.parametrize(("starts", "solutions"), BEETLES.values(), ids=BEETLES)
def test_the_engine_lists_the_beetles_solutions(starts, solutions):
    family, found = sg.beetle_family(starts), []
    constraints = [sg.DifferentAction("blue", "yellow")]
    with pytest.raises(sg.Infeasible):
        while len(found) <= len(solutions):
            policy = sg.synthesize(family, ARRIVE, threshold=1, tree=False, constraints=constraints)
            found.append(tuple(int(policy(color)) for color in range(4)))
            constraints.append(other_than(found[-1]))
    assert sorted(found) == sorted(solutions)


def other_than(table):
    import z3

    pairs = list(zip(COLORS, table, strict=True))
    return sg.Formula(lambda p: z3.Or([p.action(color) != action for color, action in pairs]))


def test_rocks_needs_five_nodes_to_collect_all_rocks():
    policy = sg.synthesize(sg.rocks_family(4), ARRIVE, threshold=1)
    assert (policy.n_nodes, policy.certificate.minimal, policy.certificate.value) == (5, True, 1)


def test_the_papers_spiral_collects_all_rocks():
    def spiral(observation):
        x, y = observation[:2]
        return 3 if x >= 4 else 0 if y >= 2 else 1

    family = sg.rocks_family(4, [[(1, 1), (2, 2)], [(1, 4), (2, 3)], [(3, 2), (4, 1)], [(3, 3)]])
    assert sg.verify(spiral, family).value == pytest.approx(1)


def test_the_model_does_not_grow_with_the_layouts():
    from smpmc_gym.export import family_model

    family = sg.rocks_family(3, [list(itertools.product((1, 2, 3), repeat=2))] * 3)
    # The start, and each position with each set of rocks but the full one.
    assert family_model(family, sg.Return()).mdp.n_states == 1 + 9 * 7


class TMaze(gym.Env):
    """A cue at the start says which arm pays. The corridor and the junction look alike for both."""

    observation_space = gym.spaces.Discrete(4)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.arm, self.walked = int(self.np_random.integers(2)), 0
        return self.arm, {}

    def step(self, action):
        self.walked += 1
        if self.walked > 3:
            return 3, float(action == self.arm), True, False, {}
        return 3 if self.walked == 3 else 2, 0.0, False, False, {}


@pytest.mark.parametrize("tree", [True, False])
@pytest.mark.parametrize(("memory", "value"), [(1, 0.5), (2, 1)])
def test_a_t_maze_needs_memory(memory, value, tree):
    policy = sg.synthesize(TMaze, memory=memory, tree=tree)
    assert policy.certificate.value == pytest.approx(value)
    assert policy.certificate.optimal
    played = sg.evaluate(policy, TMaze, episodes=1000, seed=0).worst.mean
    assert played == pytest.approx(value, abs=0.06 if memory == 1 else 0)


def test_a_robot_needs_to_sense_a_cell_that_may_be_blocked():
    """Either door may be shut. With no slip, going round takes more steps than there are."""
    rooms = {"map": "S?\n?G", "max_blocked": 1, "max_episode_steps": 2}
    blind = sg.synthesize(sg.gridworld_family(**rooms, sensors="position"), tree=False)
    sensing = sg.synthesize(sg.gridworld_family(**rooms, sensors="neighbors"))
    assert (blind.certificate.value, sensing.certificate.value) == (0, 1)


def test_a_corridor_beside_hazards_is_worth_its_closed_form():
    family = sg.gridworld_family("HHHH\nS..G\nHHHH", vary={"slip": [0.1, 0.3]})
    assert sg.synthesize(family).certificate.value == pytest.approx(0.7**3)


@pytest.mark.parametrize("make", [sg.obstacles_family, sg.refuel_family])
def test_rollouts_agree_with_the_certificate(make):
    family = make(4, max_episode_steps=20)
    policy = sg.synthesize(family, max_nodes=3)
    played = sg.evaluate(policy, family, episodes=400, seed=0).worst.mean
    assert 0 < policy.certificate.value == pytest.approx(played, abs=0.08)


def test_the_beetle_example_finds_a_solution(capsys):
    policy = runpy.run_path(str(EXAMPLES / "beetle.py"))["policy"]
    assert tuple(map(policy, range(4))) in BEETLES["three corners"][1]
    assert capsys.readouterr().out.count("with probability 1\n") == 3


def test_the_warehouse_example_plays_as_it_proves(capsys):
    runpy.run_path(str(EXAMPLES / "warehouse.py"))
    proved, played = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[-2:])
    assert 0.5 < proved == pytest.approx(played, abs=0.04)
