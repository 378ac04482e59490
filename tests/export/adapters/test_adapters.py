import itertools

import gymnasium as gym
import pytest
from gymnasium.envs.toy_text import blackjack

import smpmc_gym as sg
from smpmc_gym.export import family_model
from tests.export.solving import best_value, exported_value
from tests.export.toys import Toy


class Mine(Toy):
    """Digging finds gold three times in ten, and more with a pick that was bought before."""

    def __init__(self):
        super().__init__(None, start=lambda env: setattr(env, "pick", False))

    def step(self, digs):
        self.pick = self.pick or not digs
        found = digs and self.np_random.random() < 0.3
        return 0, (1 + self.pick) * found, bool(found), False, {}


def mine_adapter(chance=0.3, bonus=1, saves_pick=True):
    class MineAdapter(sg.Adapter):
        def step(self, env, digs):
            env.pick = env.pick or not digs
            found = digs and env.np_random.choice([True, False], p=[chance, 1 - chance])
            return 0, (1 + bonus * env.pick) * found, bool(found), False, {}

        def save(self, env):
            return env.pick and saves_pick

        def restore(self, env, state):
            env.pick = state

    return MineAdapter


@pytest.fixture(autouse=True)
def no_adapter_is_left():
    yield
    sg.register_adapter(Mine, None)


def test_a_right_adapter_passes_and_works_under_wrappers():
    sg.register_adapter(Mine, mine_adapter())
    sg.check_export(Mine, steps=3000)
    assert exported_value(gym.wrappers.TransformReward(Mine(), lambda r: 5 * r)) == pytest.approx(
        10
    )


@pytest.mark.parametrize(
    "fault, finding",
    [
        ({"chance": 0.35}, "probabilities expect"),
        ({"bonus": 2}, "reward 2"),
        ({"saves_pick": False}, "reward 2"),
    ],
)
def test_a_wrong_adapter_is_caught(fault, finding):
    sg.register_adapter(Mine, mine_adapter(**fault))
    with pytest.raises(sg.ExportError, match=f"does not match its model.*{finding}"):
        sg.check_export(Mine)


def test_every_export_runs_a_short_check():
    family = sg.EnvFamily(Mine)
    family_model(family)
    sg.register_adapter(Mine, mine_adapter(bonus=2))
    with pytest.raises(sg.ExportError, match="does not match"):
        family_model(family)


def test_an_adapter_needs_both_save_and_restore():
    with pytest.raises(TypeError, match="both save and restore"):
        sg.register_adapter(Mine, type("Half", (sg.Adapter,), {"save": lambda *_: 0}))


class SlowBlackjack(blackjack.BlackjackEnv):
    """A subclass has no adapter, so it is exported card by card."""


@pytest.mark.parametrize("rules", [{}, {"natural": True}, {"sab": True}])
def test_blackjacks_adapter_agrees_with_its_step(rules, monkeypatch):
    monkeypatch.setattr(blackjack, "deck", [1, 10, 10])
    sticking = sg.Cost(lambda step: step.reward + 9 * step.action, horizon=1)
    values = [
        exported_value(kind(**rules), sticking) for kind in (blackjack.BlackjackEnv, SlowBlackjack)
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-12)


def test_blackjack_passes_the_check_with_and_without_seeds():
    sg.check_export("Blackjack-v1", steps=2000)
    sg.check_export(sg.EnvFamily("Blackjack-v1", seeds=range(2)), steps=200)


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
    pytest.importorskip("minigrid")
    family = sg.EnvFamily(f"MiniGrid-{name}-v0", seeds=[0, 3])
    model = family_model(family)
    assert model.mdp.n_states < 200
    for variant in family:
        found = best_value(model.mdp, model.assignment(variant))
        assert found == pytest.approx(shortest_return(variant))


def test_minigrids_features_are_the_agents_view():
    pytest.importorskip("minigrid")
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
    pytest.importorskip("minigrid")
    with pytest.raises(sg.ExportError, match="n_obstacles=1"):
        family_model("MiniGrid-Dynamic-Obstacles-5x5-v0")
    sg.check_export(sg.EnvFamily("MiniGrid-Dynamic-Obstacles-5x5-v0", n_obstacles=1), steps=1500)


def rooms():
    from minigrid.core.grid import Grid
    from minigrid.core.mission import MissionSpace
    from minigrid.core.world_object import Box, Door, Floor, Goal, Key, Lava
    from minigrid.minigrid_env import MiniGridEnv

    class Rooms(MiniGridEnv):
        def __init__(self, extra=Floor, **arguments):
            mission = MissionSpace(lambda: "go")
            super().__init__(mission, width=5, height=4, max_steps=30, **arguments)
            self.extra = extra

        def _gen_grid(self, width, height):
            self.grid = Grid(width, height)
            self.grid.wall_rect(0, 0, width, height)
            cells = {(2, 1): Door("red", is_locked=True), (2, 2): Lava(), (3, 1): self.extra()}
            for cell, thing in (cells | {(1, 2): Box("blue", Key("red")), (3, 2): Goal()}).items():
                self.put_obj(thing, *cell)
            self.agent_pos, self.agent_dir, self.mission = (1, 1), 0, "go"

    class Replayed(Rooms):
        def step(self, action):
            return super().step(action)

    class Glass(Floor):
        def see_behind(self):
            return False

    return Rooms, Replayed, Glass


@pytest.mark.parametrize("view", [{}, {"agent_view_size": 3, "see_through_walls": True}])
def test_minigrids_rules_give_the_model_of_its_step(view):
    pytest.importorskip("minigrid")
    stock, replayed, glass = rooms()
    for arguments in (view, view | {"extra": glass}):
        families = [sg.EnvFamily(kind, **arguments) for kind in (stock, replayed)]
        quick, slow = map(family_model, families)
        assert quick.keys.keys() == slow.keys.keys()
        assert quick.mdp.n_states == slow.mdp.n_states
        assert best_value(quick.mdp) == pytest.approx(best_value(slow.mdp))
        assert best_value(quick.mdp) > 0.5
    sg.check_export(sg.EnvFamily(stock, **view), steps=1500)
