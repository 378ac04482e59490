"""Action names, and spaces of an author's own."""

import textwrap
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.export import declared_interface

MODULE = """
import enum
import gymnasium as gym
{module}

class Walk(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(2, start={start})
{members}

    def step(self, action):
        {step}
"""
NAMED, NUMBERED = ("BACK", "ON"), ("0", "1")
ACTION = "class Action(enum.IntEnum):\n    ON = 1\n    BACK = 0"
HEADING = ACTION.replace("Action", "Heading")
OTHER = "\nclass Other(gym.Env):\n    pass"


@pytest.fixture
def walk(tmp_path, monkeypatch, request):
    def walk(module="", members="", step="pass", start=0):
        name = f"walk_{abs(hash(request.node.name))}"
        members = textwrap.indent(members, "    ")
        text = MODULE.format(module=module, members=members, step=step, start=start)
        (tmp_path / f"{name}.py").write_text(text)
        monkeypatch.syspath_prepend(tmp_path)
        return __import__(name).Walk

    return walk


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({"members": ACTION}, NAMED),
        ({"module": ACTION}, NAMED),
        ({"module": ACTION + OTHER, "step": "return action == Action.ON"}, NAMED),
        ({"module": HEADING, "step": "action = Heading(action)"}, NAMED),
        ({"module": HEADING, "step": "return action == Heading.ON.value"}, NAMED),
        ({"members": "def get_action_meanings(self):\n    return ['BACK', 'ON']"}, NAMED),
        ({"members": "ACTIONS = ['BACK', 'ON']"}, NAMED),
        ({"module": HEADING, "members": "action_space = gym.spaces.Discrete(len(Heading))"}, NAMED),
        (
            {"members": "def __init__(self):\n    self._action_to_name = {1: 'ON', 0: 'BACK'}"},
            NAMED,
        ),
        ({"module": "ACTION_MAP = {'ON': 0, 'BACK': -1}", "start": -1}, NAMED),
        ({"members": "action_names = {'ON': 1, 'BACK': 0}"}, NAMED),
        ({"module": ACTION + OTHER}, NUMBERED),
        ({"module": HEADING, "step": "self.heading = Heading.ON"}, NUMBERED),
        ({"module": HEADING, "step": "action = 1 - action; Heading(action)"}, NUMBERED),
        ({"module": ACTION.replace("Action", "Faction")}, NUMBERED),
        ({"module": ACTION.replace("= 0", "= 2")}, NUMBERED),
        ({"module": ACTION + "\n    JUMP = 2"}, NUMBERED),
        ({"members": "last_actions = ['ON', 'BACK']"}, NUMBERED),
        ({"members": "actions = ['BACK', 'ON']\naction_labels = ['ON', 'BACK']"}, NUMBERED),
        ({"members": "actions = ['ON', 'ON']"}, NUMBERED),
        ({"members": "actions = [(0, 1), (1, 0)]"}, NUMBERED),
        ({"members": "action_names = {1: 'BACK', 2: 'ON'}"}, NUMBERED),
        ({"members": "actions = ['BACK', 'ON']", "start": 1}, ("1", "2")),
    ],
)
def test_action_names_are_taken_only_where_they_are_sure(walk, parts, expected):
    assert declared_interface(walk(**parts)).action_names == expected


class Mirrored(gym.Wrapper):
    def step(self, action):
        return self.env.step(1 - action)


class Watched(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)


@pytest.mark.parametrize(("wrapper", "expected"), [(Mirrored, NUMBERED), (Watched, NAMED)])
def test_a_wrapper_that_changes_actions_voids_their_names(walk, wrapper, expected):
    env = walk(module=ACTION)
    assert declared_interface(lambda: wrapper(env())).action_names == expected


class Place(NamedTuple):
    floor: int
    name: str


class Rooms(gym.Env):
    action_space = gym.spaces.Discrete(2)

    def __init__(self, shown):
        self.shown = shown
        self.observation_space = type("Named", (gym.Space,), {})()

    def reset(self, *, seed=None, options=None):
        self.room = 0
        return self.shown[0], {}

    def step(self, action):
        """The way on is 1 in the first room, and 0 in the second."""
        self.room += 1
        is_right = action == self.room % 2
        ends = self.room == 2 or not is_right
        return self.shown[self.room], float(is_right and ends), ends, False, {}


@pytest.mark.parametrize(
    "shown",
    [
        ("hall", "stairs", "attic"),
        (7, -2, 10**12),
        (Place(0, "hall"), Place(0, "stairs"), Place(1, "attic")),
        tuple({"at": np.float32([x, 0.5])} for x in (0.1, 0.2, 0.3)),
    ],
)
def test_a_space_of_the_authors_own_is_read_off_its_values(shown, tmp_path):
    sg.synthesize(lambda: Rooms(shown)).save(tmp_path / "policy.json")
    policy = sg.load(tmp_path / "policy.json")
    assert (policy.certificate.value, policy(shown[0]), policy(shown[1])) == (1, 1, 0)


@pytest.mark.parametrize(
    ("shown", "message"),
    [((object(),) * 3, "numbers or strings"), (("hall", 1, 2), "expected a string")],
)
def test_values_of_no_fixed_build_are_refused(shown, message):
    with pytest.raises(sg.ExportError, match=message):
        sg.synthesize(lambda: Rooms(shown))
