import itertools
import math
import random

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from tests.evaluation.oracles import Alternating, TMaze, memoryless_value, t_maze_policy, value_of


class Stateful:
    """Turns `step(observation, state)` into Stable-Baselines3's `predict`."""

    def __init__(self, step, start):
        self.step, self.start = step, start

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.step(observation, self.start if state is None else state)


@pytest.mark.parametrize("seed", range(4))
def test_a_plain_function_gets_the_value_of_dynamic_programming(seed, lakes):
    agent = random.Random(seed).choices(range(4), k=16).__getitem__
    expected = [memoryless_value(variant.make(), agent) for variant in lakes]
    result = sg.verify(agent, lakes)
    assert [result.values[variant] for variant in lakes] == pytest.approx(expected, abs=1e-9)
    assert result.value == result.values[result.worst_variant] == min(result.values.values())
    assert result.mean == pytest.approx(np.mean(expected))


@pytest.mark.parametrize("seed", range(4))
def test_a_random_controller_gets_the_value_of_dynamic_programming(seed, lakes):
    draw = np.random.default_rng(seed).integers
    actions, memories = draw(4, size=(16, 3)), draw(3, size=(16, 3))

    def step(cell, state):
        return actions[cell, state], memories[cell, state]

    result = sg.verify(Stateful(step, 0), lakes, sg.Return(discount=0.9, horizon=30))
    expected = [value_of(variant.make(), step, 0, horizon=30, discount=0.9) for variant in lakes]
    assert list(result.values.values()) == pytest.approx(expected, abs=1e-9)


def test_a_state_may_be_a_dict_or_an_array_that_is_changed_in_place(lakes):
    class InPlace:
        def predict(self, observation, state=None, **_):
            state = (np.zeros(1),) if state is None else state
            state[0][0] = 1 - state[0][0]
            return np.array(2 - int(state[0][0])), state

    expected = min(value_of(variant.make(), Alternating.step, start=0) for variant in lakes)
    assert sg.verify(Alternating(), lakes).value == pytest.approx(expected)
    assert sg.verify(InPlace(), lakes).value == pytest.approx(expected)


def test_memory_decides_the_t_maze():
    assert sg.verify(t_maze_policy(), TMaze).value == pytest.approx(1)
    assert sg.verify(lambda _: 0, TMaze).value == pytest.approx(0.5)


def test_an_endless_loop_is_worth_minus_infinity():
    result = sg.verify(lambda _: 0, "CliffWalking-v1")
    assert result.value == -math.inf and result.to_data()["value"] == "-inf"


def test_the_worst_cost_is_the_highest():
    family = sg.EnvFamily("CliffWalking-v1", vary={"max_episode_steps": [2, 5]})
    result = sg.verify(lambda _: 0, family, sg.Cost(lambda step: step.features["row"]))
    assert (result.value, result.worst_variant) == (3, {"max_episode_steps": 2})
    assert sg.verify(lambda _: 0, family, sg.Cost(lambda step: 1)).value == pytest.approx(5)


def test_the_worst_of_a_large_family_is_found_outside_the_sample():
    family = sg.gridworld_family(["S???.", ".?.?.", "..?.G"], slip=0.2, max_episode_steps=12)

    def agent(observation):
        return 2 if observation[1] < 4 else 1

    listed, bounded = sg.verify(agent, family), sg.verify(agent, family, max_variants=2)
    assert len(listed.values) == 64 and len(bounded.values) == 3
    assert bounded.value == pytest.approx(listed.value)
    assert listed.values[bounded.worst_variant] == pytest.approx(listed.value)


@pytest.mark.parametrize(
    "agent",
    [Stateful(lambda _, count: (0, count + 1), 0), Stateful(lambda o, seen: (0, [*seen, o]), [])],
)
def test_a_state_that_keeps_growing_is_refused(agent, lakes):
    with pytest.raises(ValueError, match="keeps growing"):
        sg.verify(agent, lakes, max_memory=300)


def test_chance_and_hidden_state_are_refused(lakes):
    turns = itertools.cycle((1, 2))
    for agent in (lambda _: random.randrange(4), lambda _: next(turns)):
        with pytest.raises(ValueError, match="deterministic agent"):
            sg.verify(agent, lakes)
    with pytest.raises(ValueError, match=r"has reset\(\)"):
        sg.verify(type("Hidden", (), {"__call__": lambda *_: 0, "reset": print})(), lakes)


def test_an_action_outside_the_space_is_named(lakes):
    with pytest.raises(ValueError, match="chose 7 on the observation 0"):
        sg.verify(lambda _: 7, lakes)


def test_an_environment_with_no_model_is_refused():
    with pytest.raises(sg.ExportError):
        sg.verify(lambda _: 0, gym.make("CartPole-v1"))
