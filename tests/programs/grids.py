"""Write a subclass of MiniGrid: a hall of one row, with things in it and rules of its own."""

import textwrap

_TEMPLATE = """\
import gymnasium as gym
from minigrid.core.grid import Grid
from minigrid.core.mission import MissionSpace
from minigrid.core.world_object import Ball, Box, Door, Floor, Goal, Key, Lava
from minigrid.minigrid_env import MiniGridEnv

import smpmc_gym as sg


class Mud(Floor):
    pass


class Exit(Goal):
    pass


class Switch(Ball):
    def toggle(self, env, position):
        env.count = 1 - env.count
        return True


class World(MiniGridEnv):
    def __init__(self, gain=1):
        mission = MissionSpace(lambda: 'go')
        super().__init__(mission, width=5, height=3, max_steps={steps}, agent_view_size=3)
        self.gain = gain

    def _gen_grid(self, width, height):
        self.grid = Grid(width, height)
        self.grid.wall_rect(0, 0, width, height)
        self.agent_pos, self.agent_dir, self.mission, self.count = (1, 1), 0, 'go', 0
        self.thing = {thing}
        self.put_obj({last}, 3, 1)
{placing}
{methods}

def make(**arguments):
    return World(**arguments)


def state(self):
    held = self.carrying and self.carrying.encode()
    thing = self.thing.encode(), self.thing.cur_pos is None or tuple(map(int, self.thing.cur_pos))
    cells = [cell and (type(cell), cell.encode()) for cell in self.grid.grid[6:9]]
    return cells, tuple(map(int, self.agent_pos)), int(self.agent_dir), held, thing, self.count


VARY, SEEDS = {vary}, None
GOAL, DISCOUNT, HORIZON = {goal!r}, 1.0, 'env'
SCORE = lambda step: step.reward > 0.2


def family():
    return sg.EnvFamily(make, vary=VARY)


def objective():
    return sg.Reach(SCORE) if GOAL == 'reach' else sg.Return()
"""
_THINGS = ["Floor()", "Door('red')", "Key('red')", "Mud()", "Switch()", "Box('red', Key('red'))"]
_LASTS = ["Goal()", "Exit()", "self._rand_elem([Goal(), Lava()])"]
_PLACINGS = [
    "self.put_obj(self.thing, 2, 1)",
    "if self._rand_bool():\n    self.put_obj(self.thing, 2, 1)",
    "self.place_obj(self.thing, top=(2, 1), size=(1, 1))",
    "self.put_obj(self.thing, 2, 1)\nself.agent_dir = self._rand_int(0, 2)",
    "self.put_obj(self.thing, 2, 1)\nself.carrying = Key('red')",
]
_STEP = """
def step(self, action):
    {}
    seen, reward, terminated, truncated, info = super().step(action)
    {}
    return seen, reward, terminated, truncated, info"""
_BEFORE = [
    "pass",
    "action = 6 if action == 2 and self.np_random.random() < 0.25 else action",
    "self.count += self.grid.get(*self.front_pos) is self.thing",
]
_AFTER = [
    "reward -= 0.125 * self.gain",
    "reward += self.gain * isinstance(self.grid.get(*self.agent_pos), Mud)",
    "reward += self.gain * (self.carrying is self.thing)",
    "reward += getattr(self.thing, 'is_open', False) + self.count",
    "reward += 2 * (type(self.grid.get(*self.agent_pos)) is Exit)",
    "terminated |= self.count == 1 and self.step_count > 2",
]
_METHODS = [
    "",
    "\ndef _reward(self):\n    return self.gain + self.count",
    "\ndef _reward(self):\n    return 1 + self.step_count % 2",
]


def grid_program(pick):
    """Return the source of a program."""
    step = _STEP.format(pick(_BEFORE), pick(_AFTER)) * pick([False, True, True])
    return _TEMPLATE.format(
        steps=pick([3, 3, 4]),
        thing=pick(_THINGS),
        last=pick(_LASTS),
        placing=textwrap.indent(pick(_PLACINGS), " " * 8),
        methods=textwrap.indent(f"{pick(_METHODS)}\n{step}", " " * 4),
        vary=pick([{}, {}, {"gain": [1, 2]}]),
        goal=pick(["return", "return", "reach"]),
    )
