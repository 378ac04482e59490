"""A robot with a radius, that keeps out of places, minds contact and knows its pose."""

import math
import random

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from PIL import Image

import smpmc_gym as sg
from smpmc_gym.export.replay.runner import Runner

LEFT, DOWN, RIGHT, UP = range(4)


def rows_of(*arguments, **options):
    return sg.gridworld_family(*arguments, max_blocked=0, **options)[0].make().unwrapped.rows


@pytest.fixture
def ros_map(tmp_path):
    def ros_map(name, occupied, resolution, origin):
        Image.fromarray(np.uint8(np.where(occupied, 0, 254))).save(tmp_path / f"{name}.pgm")
        (path := tmp_path / f"{name}.yaml").write_text(
            f"image: {name}.pgm\nresolution: {resolution}\norigin: {list(origin)}\nnegate: 0\n"
            "occupied_thresh: 0.65\nfree_thresh: 0.196\n"
        )
        return path

    return ros_map


@pytest.mark.parametrize("seed", range(10))
def test_a_cell_is_floor_only_if_the_body_fits_everywhere_in_it(seed):
    chance = random.Random(seed)
    radius, side = chance.choice([0.3, 1, 1.5, 2, 2.9]), chance.choice([1, 2, 3])
    array = np.zeros((18, 18))
    for kind in (1, 1, -1, -1):
        array[chance.randrange(9, 18), chance.randrange(18)] = kind
    rows = rows_of(array, side, (0, 0), (0, 4), radius=radius)

    def is_near(row, column, kind):
        gaps = (
            [max(a - (b + 1) * side, b * side - (a + 1), 0) for a, b in ((r, row), (c, column))]
            for r, c in np.argwhere(array == kind)
        )
        return any(math.hypot(*gap) < radius for gap in gaps)

    for cell in np.ndindex(len(rows), len(rows[0])):
        expected = "#" if is_near(*cell, 1) else "?" if is_near(*cell, -1) else ".SG"
        assert rows[cell[0]][cell[1]] in expected


def test_a_radius_that_closes_the_way_names_the_widest_door(ros_map):
    occupied = np.zeros((40, 40), bool)
    occupied[:, 20] = True
    occupied[3:6, 20] = occupied[25:32, 20] = False  # Doors of 0.3 and 0.7 m, at y = 3.55 and 1.15.
    path, ends = ros_map("rooms", occupied, 0.1, (5, 0, 0)), [(5.5, 2), (8.5, 2)]
    assert rows_of(path, None, *ends, radius=0.3)[28][16:25] == "." * 9
    with pytest.raises(ValueError, match=r"closes the way.*at \(7.15, 1.15\).*radius=0.3\."):
        sg.gridworld_family(path, None, *ends, radius=0.31)


def test_a_keepout_mask_has_its_own_origin_and_resolution(ros_map):
    path = ros_map("floor", np.zeros((3, 6), bool), 0.5, (-1, 2, 0))
    mask = ros_map("mask", [[0, 0, 0, 0, 0], [0, 1, 0, 0, 1]], 0.4, (0, 2.1, 0))
    ends = {"start": (-0.75, 3.25), "goal": (1.75, 3.25), "keepout": mask}
    assert rows_of(path, **ends) == ("S....G", "......", "..##.#")
    assert rows_of(path, **ends, radius=0.1) == ("S....G", ".#####", ".#####")


def test_only_the_occupied_space_of_a_keepout_array_counts():
    assert rows_of([[0] * 4], None, (0, 0), (0, 3), keepout=[[0, 1, -1, 0]]) == ("S#.G",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": -1}, "radius must be at least 0"),
        ({"radius": 1.5}, r"start=\(0, 0\) is too near a wall for radius=1.5.*radius=1\."),
        ({"keepout": [[1, 0, 0], [0, 0, 0]]}, "start=.*keepout forbids"),
        ({"keepout": [[0, 0]]}, r"array of the shape \(2, 3\)"),
        ({"keepout": "S#G"}, "keepout must be"),
        ({"contact": True}, '"free" or "fails"'),
        ({"map": "S.G", "start": None, "goal": None, "radius": 1}, "radius is for a ROS map"),
    ],
)
def test_a_body_that_cannot_be_is_refused(options, message):
    room = {"map": [[0, 0, 1], [0, 0, 0]], "start": (0, 0), "goal": (1, 0)}
    with pytest.raises(ValueError, match=message):
        sg.gridworld_family(**room | options)


@pytest.mark.parametrize(
    ("origin", "message"), [((50, 0, 0), "lies off the map"), ((0, 0, 0.1), "same yaw")]
)
def test_a_keepout_mask_of_another_map_is_refused(ros_map, origin, message):
    path, mask = ros_map("floor", [[0] * 3], 1, (0, 0, 0)), ros_map("mask", [[1]], 1, origin)
    with pytest.raises(ValueError, match=message):
        sg.gridworld_family(path, start=(1, 0), goal=(2, 0), keepout=mask)


@pytest.mark.parametrize("contact", ["free", "fails"])
@pytest.mark.parametrize(("action", "touches"), [(LEFT, True), (RIGHT, True), (DOWN, False)])
def test_contact_is_told_and_may_end_the_episode(contact, action, touches):
    env = sg.gridworld_family("S#\n.G", contact=contact)[0].make()
    assert env.reset(seed=0)[1] == {"contact": False}
    ends = touches and contact == "fails"
    assert env.step(action)[1:] == (0, ends, False, {"contact": touches})


def test_in_a_corridor_every_slip_is_a_contact():
    family = sg.gridworld_family("S..G", slip=0.1, contact="fails")
    assert sg.synthesize(family).certificate.value == pytest.approx(0.9**3)


def test_a_tree_over_the_pose_acts_alike_all_over_a_cell(ros_map):
    occupied = np.kron([[0, 0, 0, 1], [1, 1, 0, 1], [1, 1, 0, 0]], np.ones((3, 3)))
    path = ros_map("bend", occupied, 0.1, (-1, 2, 0))
    family = sg.gridworld_family(path, 0.3, (-0.9, 2.8), (0.1, 2.1), sensors="pose")
    check_env(family[0].make().unwrapped, skip_render_check=True)
    assert family[0].make().reset(seed=0)[0].tolist() == [-0.85, 2.75]
    policy = sg.synthesize(family)
    assert "x <= -0.4" in str(policy) and "y <= 2.3" in str(policy)
    way = {(-0.85, 2.75): RIGHT, (-0.55, 2.75): RIGHT, (-0.25, 2.75): DOWN, (-0.25, 2.45): DOWN}
    generated = {}
    exec(policy.to_python(), generated)
    for centre, action in (way | {(-0.25, 2.15): RIGHT}).items():
        for offset in [(0, 0), (0.149, 0.149), (-0.149, -0.149), (0.149, -0.149)]:
            pose = np.add(centre, offset)
            assert policy(pose) == generated["act"](pose) == action


def test_the_pose_in_an_array_is_counted_from_its_lower_left():
    family = sg.gridworld_family(np.zeros((5, 4)), 2, (0, 0), (4, 3), sensors="pose")
    assert family[0].make().reset(seed=0)[0].tolist() == [1, 4]


def test_a_turned_map_has_no_pose(ros_map):
    path = ros_map("turned", [[0, 0]], 1, (0, 0, 0.1))
    with pytest.raises(ValueError, match=r"turned by 0\.1 rad"):
        sg.gridworld_family(path, start=(0.5, 0.5), goal=(1.5, 0.5), sensors="pose")


def test_a_large_map_is_exported_in_batches(monkeypatch):
    """One by one, a building's cells take longer than the default time limit."""
    steps, replay = [], Runner._replay
    monkeypatch.setattr(Runner, "_replay", lambda *a: steps.append(1) or replay(*a))
    family = sg.gridworld_family(np.zeros((30, 30)), None, (15, 15), (0, 0), slip=0.1)
    assert sg.build_model(family).n_states >= 899
    assert len(steps) < 899 * 4
