import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.export import family_model
from smpmc_gym.export.adapters.registry import speed_up
from smpmc_gym.export.exploration import Exploration, job_for
from smpmc_gym.export.replay.runner import Runner
from tests.export.solving import best_value, exported_value

pytest.importorskip("minigrid")

from minigrid import wrappers
from minigrid.core.grid import Grid
from minigrid.core.mission import MissionSpace
from minigrid.core.roomgrid import RoomGrid
from minigrid.core.world_object import Ball, Box, Door, Floor, Goal, Key, Lava
from minigrid.envs import UnlockEnv, UnlockPickupEnv
from minigrid.minigrid_env import MiniGridEnv

from smpmc_gym.export.adapters.minigrid import StockMiniGridAdapter
from tests.export.adapters.halls import hall


def shortest_return(variant):
    """Try all ways of turning and walking in the real environment, the shortest first."""
    env = variant.make()
    waiting, seen = [()], set()
    for plan in waiting:
        for action in range(3):
            env.reset()
            _, reward, ended, _, _ = [env.step(a) for a in (*plan, action)][-1]
            place = (*env.unwrapped.agent_pos, env.unwrapped.agent_dir)
            if reward:
                return reward
            if not ended and place not in seen:
                seen.add(place)
                waiting.append((*plan, action))
    return 0


@pytest.mark.parametrize("name", ["LavaGapS5", "MemoryS7"])
def test_minigrid_has_no_clock_in_its_states(name):
    family = sg.EnvFamily(f"MiniGrid-{name}-v0", seeds=[0, 3])
    model = family_model(family)
    assert model.mdp.n_states < 200
    for variant in family:
        found = best_value(model.mdp, model.assignment(variant))
        assert found == pytest.approx(shortest_return(variant))


def test_minigrids_features_are_the_agents_view():
    interface = family_model("MiniGrid-Empty-5x5-v0").interface
    env = gym.make("MiniGrid-Empty-5x5-v0")
    values = interface.features(env.reset()[0])
    seen = dict(
        zip(
            interface.feature_names,
            map(interface.value_words, itertools.count(), values),
            strict=True,
        )
    )
    expected = {"direction": "east", "ahead": "empty", "left": "wall", "ahead2_right2": "goal"}
    assert expected.items() <= seen.items()
    assert interface.test_words(0, 1) == "direction is east | south (not west | north)"
    assert interface.action_names[:3] == ("left", "right", "forward")


def test_minigrids_moving_obstacles_pass_the_check():
    with pytest.raises(sg.ExportError, match="n_obstacles=1"):
        family_model("MiniGrid-Dynamic-Obstacles-5x5-v0")
    sg.check_export(sg.EnvFamily("MiniGrid-Dynamic-Obstacles-5x5-v0", n_obstacles=1), steps=1500)


def rooms():
    class Rooms(MiniGridEnv):
        def __init__(self, **arguments):
            mission = MissionSpace(lambda: "go")
            super().__init__(mission, width=5, height=4, max_steps=30, **arguments)

        def _gen_grid(self, width, height):
            self.grid = Grid(width, height)
            self.grid.wall_rect(0, 0, width, height)
            cells = {(2, 1): Door("red", is_locked=True), (2, 2): Lava(), (3, 1): Floor()}
            for cell, thing in (cells | {(1, 2): Box("blue", Key("red")), (3, 2): Goal()}).items():
                self.put_obj(thing, *cell)
            self.agent_pos, self.agent_dir, self.mission = (1, 1), 0, "go"

    class Replayed(Rooms):
        def step(self, action):
            return super().step(action)

    return Rooms, Replayed


@pytest.mark.parametrize("view", [{}, {"agent_view_size": 3, "see_through_walls": True}])
def test_minigrids_rules_give_the_model_of_its_step(view):
    stock, replayed = rooms()
    quick, slow = (unchecked_model(sg.EnvFamily(kind, **view)) for kind in (stock, replayed))
    assert quick.keys.keys() == slow.keys.keys()
    assert quick.mdp.n_states == slow.mdp.n_states
    assert best_value(quick.mdp) == pytest.approx(best_value(slow.mdp))
    assert best_value(quick.mdp) > 0.5
    sg.check_export(sg.EnvFamily(stock, **view), steps=500)


def test_an_object_of_the_users_hides_what_it_says():
    class Glass(Floor):
        def see_behind(self):
            return False

    sees_the_goal = sg.Reach(lambda step: step.features["ahead2"] == 8, horizon=1)
    for kind, chance in ((Floor, 1), (Glass, 0)):
        level = hall(lambda _, kind=kind: {2: kind(), 3: Goal()})
        assert exported_value(level, sees_the_goal) == chance


@pytest.fixture
def runners(monkeypatch):
    """All runners that exports open."""
    found, opened = [], Runner.open
    monkeypatch.setattr(Runner, "open", lambda runner: found.append(runner) or opened(runner))
    return found


def summary(model):
    """Return what models with the same behaviour share, however their states are numbered."""
    mdp = model.mdp
    rows = 0 if mdp.clock_row is None else (mdp.clock_row >= 0).sum()
    ends = (mdp.target < 0).sum()
    return set(model.keys), mdp.n_states, sorted(mdp.reward), rows, ends, best_value(mdp)


def unchecked_model(family, objective=None):
    job = job_for(family, [objective or sg.Return()], None, Deadline())
    return Exploration(job, None, Workers()).whole()[0]


def assert_as_in_plain_replay(family, monkeypatch, objective=None):
    quick = summary(unchecked_model(family, objective))
    monkeypatch.setattr(StockMiniGridAdapter, "fits", lambda _: False)
    assert quick == summary(unchecked_model(family, objective))


@pytest.mark.parametrize(
    "name",
    [
        "MiniGrid-MemoryS7-v0",
        "MiniGrid-Fetch-5x5-N2-v0",
        "MiniGrid-GoToDoor-5x5-v0",
        "BabyAI-GoToObjS4-v0",
    ],
)
def test_a_level_with_its_own_step_has_the_model_of_plain_replay(name, monkeypatch, runners):
    family = sg.EnvFamily(name, seeds=[1])
    assert_as_in_plain_replay(family, monkeypatch)
    assert any(runner.rules and runner.n_replays > 50 for runner in runners)


def test_most_steps_of_such_a_level_need_no_replay(runners):
    unchecked_model(sg.EnvFamily("MiniGrid-Unlock-v0", seeds=[0]))
    assert runners[-1].n_replays < 100


@pytest.mark.parametrize(
    "objective",
    [
        sg.Reach(lambda step: step.features["carrying"] == 5),
        sg.Cost(lambda step: step.action + step.observation["image"].sum() % 7),
        sg.Cost(lambda step: len(set(step.features.values())), until=lambda step: step.action == 4),
    ],
)
def test_the_rules_serve_objectives_that_read_the_observation(objective, monkeypatch):
    kind = hall(lambda _: {2: Key("red"), 3: Door("red", is_locked=True), 4: Goal()})
    assert_as_in_plain_replay(
        sg.EnvFamily(kind, agent_view_size=3, max_steps=40), monkeypatch, objective
    )


def test_the_rules_serve_several_objectives_at_once(runners):
    family = sg.EnvFamily(hall(lambda _: {2: Key(), 4: Goal()}))
    objectives = sg.Reach(lambda step: step.features["carrying"] == 5), sg.Return()
    together = sg.build_model(family, *objectives)
    assert runners[-1].rules and len(runners[-1].scorer.channels) == 2
    for objective in objectives:
        agents = (lambda o: 3 if o["image"][3, 5, 0] == 5 else 2, lambda _: 2)
        for agent in agents:
            played = sg.evaluate(agent, family, objective, episodes=1).mean
            assert sg.verify(agent, together, objective).value == pytest.approx(played)


def in_a_hall(level, lay_out, **members):
    """Return one of MiniGrid's levels, with its own step, in a hall."""

    class Level(level):
        _gen_grid = hall(lay_out)._gen_grid

        def __init__(self):
            super().__init__(max_steps=9)
            self.width, self.height = 6, 3
            self.observation_space["mission"] = MissionSpace(lambda: "go")
            vars(self).update({name: make() for name, make in members.items()})

    return Level


def test_a_level_tells_its_target_from_a_twin():
    def lay_out(env):
        env.obj = Ball()
        return {2: Ball(), 3: env.obj}

    # Pick up the twin, walk on, turn round, drop it, turn back, and pick up the target.
    assert exported_value(in_a_hall(UnlockPickupEnv, lay_out)) == pytest.approx(1 - 0.9 * 8 / 9)


def test_a_level_reads_a_door_from_its_constructor():
    def lay_out(env):
        env.door.is_open = False
        return {3: env.door}

    level = in_a_hall(UnlockEnv, lay_out, door=lambda: Door("red"))
    assert exported_value(level) == pytest.approx(0.8)


def test_minigrids_wrappers_see_the_world(monkeypatch):
    kind = hall(lambda _: {2: Box("red", Key("red")), 3: Door("red", is_locked=True), 4: Goal()})
    family = sg.EnvFamily(lambda: wrappers.FullyObsWrapper(kind(max_steps=40)))
    assert_as_in_plain_replay(family, monkeypatch)


def test_the_agent_is_placed_evenly_among_the_poses_that_face_no_object():
    class Room(RoomGrid):
        def __init__(self):
            super().__init__(4, 1, 1, max_steps=1, mission_space=MissionSpace(lambda: ""))

        def _gen_grid(self, width, height):
            super()._gen_grid(width, height)
            self.put_obj(Key(), 1, 1)
            self.place_agent()

    env, poses = Room(), set()
    for seed in range(100):
        poses.add((env.reset(seed=seed)[0]["direction"], *env.agent_pos))
    start = sg.build_model(sg.EnvFamily(Room)).arrays(0)
    directions = np.array([observation["direction"] for observation in start.observations])
    assert len(poses) == 10
    for direction in range(4):
        share = sum(pose[0] == direction for pose in poses) / 10
        assert start.start[directions == direction].sum() == pytest.approx(share)


@pytest.mark.parametrize("name", ["MiniGrid-KeyCorridorS3R1-v0", "MiniGrid-Empty-5x5-v0"])
def test_episodes_that_are_sped_up_are_the_real_ones(name):
    real, quick = gym.make(name), gym.make(name)
    speed_up(quick)
    assert "gen_obs" in vars(quick.unwrapped)
    assert data_equivalence(real.reset(seed=1), quick.reset(seed=1), exact=True)
    for action in np.random.default_rng(0).integers(6, size=200):
        assert data_equivalence(real.step(action), quick.step(action), exact=True)
