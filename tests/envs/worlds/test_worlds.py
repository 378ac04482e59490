"""The worlds as plain environments. What is proved about them is in `test_answers`."""

import itertools
import subprocess
import sys
import warnings
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import smpmc_gym as sg

NAMES = ["Beetle", "Gridworld", "Obstacles", "Refuel", "Rocks"]
LEFT, DOWN, RIGHT, UP = range(4)


def play(name, actions, **kwargs):
    """Return the last observation as a list, the last reward, and whether the episode is over."""
    env = gym.make(f"smpmc/{name}-v0", **kwargs)
    env.reset(seed=0)
    for action in actions:
        observation, reward, terminated, _, _ = env.step(action)
    return observation.tolist(), reward, terminated


@pytest.mark.parametrize(
    ("name", "kwargs"),
    [(name, {}) for name in NAMES] + [("Gridworld", {"sensors": "both", "slip": 0.3})],
)
def test_check_env_passes_with_no_warning(name, kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(f"smpmc/{name}-v0", **kwargs).unwrapped)


def test_gymnasium_finds_a_world_in_a_fresh_interpreter():
    code = "import gymnasium as gym; print(gym.make('smpmc_gym:smpmc/Beetle-v0').reset()[0])"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (run.stdout, run.stderr) == ("3\n", "")


@pytest.mark.parametrize("name", NAMES)
def test_features_and_actions_have_names(name):
    env = gym.make(f"smpmc/{name}-v0").unwrapped
    assert len(env.feature_names) == np.size(env.reset()[0])
    assert len(env.action_names) == env.action_space.n


def test_text_and_pixels_show_the_layout_and_the_agent():
    frames = {}
    for mode in ("ansi", "rgb_array"):
        kwargs = {"map": "S?H\n#?G", "blocked_1_1": True, "render_mode": mode}
        env = gym.make("smpmc/Gridworld-v0", **kwargs)
        env.reset()
        env.step(RIGHT)
        frames[mode] = env.render()
    assert frames["ansi"] == ". @ H\n# # G\n"
    centers = frames["rgb_array"][16::32, 16::32].reshape(-1, 3)
    assert len(np.unique(centers, axis=0)) == 5
    assert (centers[3] == centers[4]).all()


@pytest.mark.parametrize(
    ("name", "kwargs", "shares"),
    [
        ("Rocks", {"slip": 0.2}, {(2, 1): 0.8, (1, 2): 0.2}),
        ("Obstacles", {"slip": 0.3}, {(2, 1): 0.7, (1, 2): 0.1, (1, 1): 0.2}),
        ("Refuel", {"slip": 0.2}, {(2, 1): 0.8, (3, 1): 0.2}),
        ("Gridworld", {"slip": 0.4, "map": ".G\nS."}, {(2, 1): 0.6, (1, 2): 0.2, (1, 1): 0.2}),
    ],
)
def test_each_world_slips_in_its_own_way(name, kwargs, shares):
    env, ends = gym.make(f"smpmc/{name}-v0", **kwargs).unwrapped, Counter()
    env.reset(seed=0)
    for _ in range(4000):
        env.reset()
        env.step(RIGHT)
        ends[env.position] += 1 / 4000
    assert ends == pytest.approx(shares, abs=0.025)


def test_rocks_pays_for_the_last_rock():
    layout = {"size": 3, "rocks": [(2, 1), (1, 1)], "slip": 0}
    assert play("Rocks", [RIGHT], **layout) == ([2, 1, 1, 0], 0, False)
    assert play("Rocks", [RIGHT, LEFT], **layout) == ([1, 1, 1, 1], 1, True)


def test_an_obstacle_ends_the_episode_with_no_reward():
    assert play("Obstacles", [RIGHT, UP], size=3, slip=0) == ([2, 2], 0, True)
    assert play("Obstacles", [RIGHT, RIGHT, UP, UP], size=3, slip=0) == ([3, 3], 1, True)


def test_the_tank_runs_empty_unless_a_station_fills_it():
    assert play("Refuel", [RIGHT] * 4, slip=0) == ([0, 0, 1, 1, 0], 0, True)
    assert play("Refuel", [RIGHT, RIGHT, UP, UP], slip=0) == ([4, 0, 0, 0, 0], 0, False)
    assert play("Refuel", [RIGHT, RIGHT, UP, UP] * 2, slip=0) == ([0, 0, 0, 1, 1], 1, True)


def test_a_blocked_cell_stops_the_robot_and_reads_as_a_wall():
    goal, free, wall, hazard = range(4)
    layout = {"map": "S?G\nH..", "sensors": "both"}
    assert play("Gridworld", [RIGHT], **layout)[0] == [0, 1, free, free, goal, wall]
    blocked = play("Gridworld", [RIGHT], **layout, blocked_0_1=True)
    assert blocked == ([0, 0, wall, hazard, wall, wall], 0, False)
    assert play("Gridworld", [DOWN], **layout)[1:] == (0, True)
    assert play("Gridworld", [RIGHT, RIGHT], **layout)[1:] == (1, True)


def test_families_have_the_sizes_that_their_layouts_give():
    assert len(sg.beetle_family()) == 3
    assert len(sg.rocks_family()) == 6561
    assert len(sg.rocks_family(regions="anywhere")) == 36**4
    assert len(sg.obstacles_family(vary={"slip": [0.1, 0.2]})) == 16 * 2
    assert len(sg.refuel_family()) == 9
    assert len(sg.gridworld_family("S???G")) == 8
    assert len(sg.gridworld_family("S???G", max_blocked=1)) == 4
    assert len(sg.gridworld_family("S???G", max_blocked=2, blocked_0_1=True)) == 3


def test_a_variant_has_its_own_layout():
    regions = [[(2, 2), (3, 2)], [(1, 3), (2, 3)]]
    family = sg.obstacles_family(4, regions)
    layouts = [tuple(variant.make().unwrapped.obstacles.values()) for variant in family]
    assert layouts == list(itertools.product(*regions))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sg.beetle_family(["middle"]), "one of 'bottom_left'"),
        (lambda: sg.rocks_family(1), "size must be at least 2"),
        (lambda: sg.rocks_family(regions="everywhere"), '"quadrants", "anywhere"'),
        (lambda: sg.rocks_family(regions=[[(0, 1)]]), "run from 1 to 6"),
        (lambda: sg.rocks_family(regions=[(2, 2)]), r"must be a cell \(x, y\)"),
        (lambda: sg.rocks_family(slipp=0.2), "no argument 'slipp'"),
        (lambda: sg.obstacles_family(slip=1.5), "slip must be between 0 and 1"),
        (lambda: sg.obstacles_family(obstacles=[(2, 2)]), "not both"),
        (lambda: sg.refuel_family(capacity=0), "capacity must be at least 1"),
        (lambda: sg.gridworld_family(sensors="lidar"), '"position", "neighbors" or "both"'),
        (lambda: sg.gridworld_family("S?G", blocked_0_2=True), "it takes: .*blocked_0_1"),
        (lambda: sg.gridworld_family("S?G", blocked_0_1="no"), "True or False"),
        (lambda: gym.make("smpmc/Beetle-v0").unwrapped.step(4), "0 NORTH"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(("uncertain", "count"), [(30, 4_526), (200, 1_333_501)])
def test_three_of_many_cells_are_blocked(uncertain, count):
    family = sg.gridworld_family(
        ["S" + "." * (uncertain - 2) + "G", "?" * uncertain], max_blocked=3
    )
    assert len(family) == count
    assert [sum(family[index].params.values()) for index in (0, 1, -1)] == [0, 1, 3]


def test_max_blocked_counts_cells_that_are_fixed_or_varied_by_hand():
    family = sg.gridworld_family("S???G", max_blocked=1, vary={"blocked_0_1": [True, False]})
    assert sorted(sum(variant.params.values()) for variant in family) == [0, 1, 1, 1]
    with pytest.raises(ValueError, match="max_blocked=0, but 1"):
        sg.gridworld_family("S???G", max_blocked=0, blocked_0_1=True)


def test_a_share_of_the_layouts_of_many_cells_is_held_out():
    family = sg.gridworld_family(["S" + "." * 28 + "G", "?" * 30], max_blocked=1)
    result = sg.compare(family, methods=(), agents={"right": lambda _: 2}, held_out=0.1)
    assert (len(result["right"].score.values), result["right"].held_out.worst.value) == (28, 1)
