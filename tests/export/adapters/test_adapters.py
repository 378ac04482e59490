import gymnasium as gym
import pytest
from gymnasium.envs.toy_text import blackjack

import smpmc_gym as sg
from smpmc_gym.export import family_model
from tests.export.solving import exported_value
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
