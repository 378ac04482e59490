import math
import random
from fractions import Fraction

import numpy as np
import pytest
from PIL import Image

import smpmc_gym as sg

# The map is 1.5 m wide and 1 m high, with its lower left corner at (-1, 2).
GRAY = np.array([[254, 0, 254], [254, 205, 254]], np.uint8)
ROWS = ("S#.", ".?G")
ENDS = {"start": (-0.75, 2.75), "goal": (0.25, 2.25)}
SETTINGS = {
    "image": "map.png",
    "resolution": "0.5",
    "origin": "[-1.0, 2.0, 0.0]",
    "negate": "0",
    "occupied_thresh": "0.65",
    "free_thresh": "0.196",
}


def rows_of(*arguments, **options):
    return sg.gridworld_family(*arguments, **options)[0].make().unwrapped.rows


@pytest.fixture
def saved(tmp_path):
    def saved(pixels=GRAY, **changes):
        settings = SETTINGS | changes
        image = pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)
        image.save(tmp_path / ("map.pgm" if settings["image"] == "map.pgm" else "map.png"))
        lines = [f"{key}: {value}\n" for key, value in settings.items() if value is not None]
        (tmp_path / "map.yaml").write_text("".join(lines))
        return tmp_path / "map.yaml"

    return saved


def with_alpha(gray, alpha):
    return np.stack([gray, np.array(alpha, np.uint8)], axis=2)


@pytest.mark.parametrize(
    ("pixels", "changes"),
    [
        (GRAY, {}),
        (GRAY, {"image": "map.pgm", "resolution": "5e-1", "mode": "\u00a0Trinary\n```"}),
        (GRAY, {"image": r'".\\map.png"', "negate": "false", "resolution": "'0.5'\t# metres"}),
        (255 - GRAY, {"negate": "1"}),
        (255 - GRAY, {"negate": "True", "mode": "scale"}),
        (GRAY.astype(np.uint16) * 257, {}),
        (Image.fromarray(GRAY).convert("P"), {}),
        (Image.fromarray(GRAY).convert("RGBA"), {}),
        (
            np.uint8([[[254] * 3, [0, 255, 0], [254] * 3], [[254] * 3, [255, 0, 255], [254] * 3]]),
            {},
        ),
        (np.uint8([[206, 89, 206], [206, 90, 206]]), {}),
        (np.uint8([[204, 0, 204], [204, 203, 204]]), {"free_thresh": "0.2"}),
        (np.uint8([[255, 102, 255], [255, 103, 255]]), {"occupied_thresh": "0.6"}),
        (
            np.uint8([[255, 0, 255], [255, 254, 255]]),
            {"mode": "scale", "occupied_thresh": "1.0", "free_thresh": "0.0"},
        ),
        (with_alpha(GRAY // 254 * 254, [[255] * 3, [255, 0, 255]]), {}),
        (with_alpha(np.uint8([[0, 100, 0], [0, 101, 0]]), [[0] * 3] * 2), {"mode": "raw"}),
        (with_alpha(GRAY // 254 * 254, [[255] * 3, [255, 200, 255]]), {"mode": "scale"}),
        (np.uint8([[0, 100, 10], [0, 255, 0]]), {"mode": "raw"}),
        (np.uint8([[0, 70, 0], [0, 50, 0]]), {"mode": "raw", "free_thresh": "0"}),
    ],
)
def test_pixels_mean_what_they_do_to_the_map_server(saved, pixels, changes):
    assert rows_of(saved(pixels, **changes), **ENDS) == ROWS


def test_a_pgm_may_be_text_with_comments_and_its_own_white(saved):
    path = saved(image="map.pgm")
    path.with_suffix(".pgm").write_text("P2\n# CREATOR: me\n3 2\n10\n10 0 10\n10 5 10\n")
    assert rows_of(str(path), **ENDS) == ROWS


def test_yaw_turns_the_map_about_its_origin(saved):
    path = saved(origin=f"[-1, 2, {math.pi / 2}]")
    assert rows_of(path, start=(-1.75, 2.25), goal=(-1.25, 3.25)) == ROWS


@pytest.mark.parametrize("seed", range(12))
def test_a_cell_is_the_worst_of_the_pixels_that_it_overlaps(saved, seed):
    chance = random.Random(seed)
    height, width = chance.randint(13, 20), chance.randint(13, 20)
    side = Fraction(chance.choice(["1", "2", "3", "6", "1.4", "2.5"]))
    gray = np.uint8(chance.choices([254, 205, 0], [60, 1, 1], k=height * width)).reshape(height, -1)
    gray[-6:, :13] = 254
    path = saved(gray, resolution="0.05", origin="[0, 0, 0]")
    size = float(side / 20)
    rows = rows_of(path, size, (0, 0), (size, 0))
    assert (len(rows), len(rows[0])) == (math.ceil(height / side), math.ceil(width / side))
    assert rows[-1][:2] == "SG"
    for up, right in np.ndindex(len(rows), len(rows[0])):
        overlapped = [
            gray[height - 1 - y, x]
            for y in range(height)
            if up * side < y + 1 and y < (up + 1) * side
            for x in range(width)
            if right * side < x + 1 and x < (right + 1) * side
        ]
        assert rows[-1 - up][right] in {254: ".SG", 205: "?", 0: "#"}[min(overlapped)]


@pytest.mark.parametrize(
    "array",
    [
        [[0, 1, 0], [0, -1, 0]],
        np.int8([[0, 100, 1], [0, -1, 0]]),
        np.array([[0.1, 0.9, 0], [0, np.nan, 0]]),
        [[0, 1, 0], [0, 0.5, 0]],
        np.ma.array(GRAY < 254, mask=GRAY == 205),
    ],
)
def test_an_array_holds_probabilities_or_percentages(array):
    assert rows_of(array, start=(0, 0), goal=(1, 2)) == ROWS


def test_points_of_an_array_are_counted_before_it_is_coarsened():
    fine = np.kron([[0, 1, 0], [0, -1, 0]], np.eye(3))
    assert rows_of(fine, 3, start=[(2, 2), (3, 0)], goal=(5, 6)) == ("S#.", "S?G")


def test_the_unknown_outside_of_a_building_is_not_varied():
    inside = np.pad([[0, -1, 0], [0, 0, 0]], 1, constant_values=1)
    family = sg.gridworld_family(np.pad(inside, 5, constant_values=-1), start=(6, 6), goal=(6, 8))
    assert [variant.params for variant in family] == [{"blocked_6_7": on} for on in (False, True)]
    assert sg.synthesize(family, sg.Cost(lambda step: 1, horizon=9)).certificate.value == 4


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"negate": None}, {}, "has no negate"),
        ({"negate": "2"}, {}, "negate must be 0 or 1"),
        ({"negate": "0\nnegate: 1"}, {}, "line 4.*negate has two values"),
        ({"resolution": "0,5"}, {}, "resolution must be"),
        ({"origin": "[-1,0, 2,0, 0,0]"}, {}, "origin must be"),
        ({"origin": "[1, 2"}, {}, "not valid YAML"),
        ({"origin": "!!python/object/apply:list [[1, 2, 0]]"}, {}, "not valid YAML"),
        ({"free_thresh": "0.7"}, {}, "free_thresh must be"),
        ({"occupied_thresh": "65"}, {}, "occupied_thresh must be"),
        ({"mode": "binary"}, {}, "trinary, scale or raw"),
        ({"image": "/elsewhere/map.png"}, {}, "Write image: map.png"),
        ({"image": "map.yaml"}, {}, "Cannot read the image"),
        ({}, {"start": None}, r"start is missing.*1.5 x 1 m from \(-1, 2\)"),
        ({}, {"goal": (0.5, 2.25)}, "off the map"),
        ({}, {"goal": (math.nan, 2)}, "off the map"),
        ({}, {"goal": (1, 2, 0)}, "goal cannot be"),
        ({}, {"goal": (-0.25, 2.75)}, "is occupied"),
        ({}, {"goal": ENDS["start"]}, "with the start"),
        ({}, {"cell_size": 1}, "with an obstacle.*lower cell_size"),
        ({}, {"cell_size": 0.1}, "at least one pixel"),
    ],
)
def test_a_fault_in_a_ros_map_is_named(saved, changes, options, message):
    with pytest.raises(ValueError, match=message):
        sg.gridworld_family(saved(**changes), **ENDS | options)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (GRAY, "holds 254.*YAML"),
        ([[0, 2], [0, 1]], "holds 2"),
        ([[0, 0], [0]], "rows that differ"),
        (np.zeros(4), r"shape \(4,\)"),
        ("map.pgm", "map.yaml"),
        ("nowhere.yaml", "Cannot read the map"),
        ("S.G", "start is for a ROS map"),
    ],
)
def test_what_is_no_occupancy_grid_is_refused(source, message):
    with pytest.raises(ValueError, match=message):
        sg.gridworld_family(source, start=(0, 0), goal=(1, 0))
