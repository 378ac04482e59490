"""MiniGrids of one row, in which the agent starts at the west end and faces east."""

from minigrid.core.grid import Grid
from minigrid.core.mission import MissionSpace
from minigrid.minigrid_env import MiniGridEnv


class Hall(MiniGridEnv):
    def __init__(self, width=6, max_steps=9, **arguments):
        mission = MissionSpace(lambda: "go")
        super().__init__(mission, width=width, height=3, max_steps=max_steps, **arguments)


def hall(lay_out, **members):
    """Return a class of halls. `lay_out(env)` may return the object of some columns."""

    def generate(env, width, height):
        env.grid = Grid(width, height)
        env.grid.wall_rect(0, 0, width, height)
        env.agent_pos, env.agent_dir, env.mission = (1, 1), 0, "go"
        for column, thing in (lay_out(env) or {}).items():
            env.put_obj(thing, column, 1)

    return type("Hall", (Hall,), members | {"_gen_grid": generate})
