"""Agents that draw their actions, against linear algebra and rollouts."""

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from tests.evaluation.test_masks_and_options import tracks

GREEDY = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]


def mostly_greedy(epsilon):
    return np.eye(4)[GREEDY] * (1 - epsilon) + epsilon / 4


def lake_value(env, table):
    moves, pays, value = np.zeros((16, 4, 16)), np.zeros((16, 4)), np.zeros(16)
    for cell, row in env.unwrapped.P.items():
        for action, outcomes in row.items():
            for p, after, reward, done in outcomes:
                moves[cell, action, after] += p * (not done)
                pays[cell, action] += p * reward
    for _ in range(100):
        value = (table * (pays + moves @ value)).sum(1)
    return value[0]


@pytest.mark.parametrize("epsilon", [0.1, 0.001, 0])
def test_verify_is_exact(lakes, epsilon):
    table = mostly_greedy(epsilon)
    expected = [lake_value(variant.make(), table) for variant in lakes]
    result = sg.verify(sg.Stochastic(table.__getitem__), lakes)
    assert list(result.values.values()) == pytest.approx(expected, rel=1e-9)


def test_verify_covers_a_range():
    table, family = (
        mostly_greedy(0.1),
        sg.EnvFamily("FrozenLake-v1", vary={"success_rate": sg.Range(0.5, 0.6)}),
    )
    ends = [lake_value(gym.make("FrozenLake-v1", success_rate=r), table) for r in (0.5, 0.6)]
    assert sg.verify(sg.Stochastic(table.__getitem__), family).value == pytest.approx(
        min(ends), rel=1e-3
    )


class Dials(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.MultiDiscrete([2, 3])

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, float(10 * action[0] + action[1]), True, False, {}


@pytest.mark.parametrize("odds", [[0, 0.25, 0, 0, 0, 0.75], {(0, 1): 0.25, (1, 2): 0.75}])
def test_rollouts_draw_as_verify_weighs_and_repeat(odds):
    agent = sg.Stochastic(lambda _: odds)
    first, again = (sg.evaluate(agent, Dials, episodes=400).worst for _ in range(2))
    assert sg.verify(agent, Dials).value == pytest.approx(9.25)
    assert first.low < 9.25 < first.high and first.mean == again.mean


def test_it_may_read_masks():
    def long_moves(_, action_masks):
        weights = action_masks * np.array([0, 1, 1])
        return weights / weights.sum()

    family, agent = tracks(mask_actions=True), sg.Stochastic(long_moves)
    # With the puddle at 3 it goes to 2, and then to 4 or 5. With it at 1, only 0, 3, 6 is quicker.
    assert list(sg.verify(agent, family).values.values()) == pytest.approx([-2.75, -3])
    with pytest.raises(ValueError, match="masked action"):
        sg.verify(sg.Stochastic(lambda _: [0, 0.999, 0.001]), family)


@pytest.mark.parametrize("measure", [sg.verify, sg.evaluate])
@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (lambda _: np.full(4, 0.25), r"pass Stochastic\(agent\)"),
        (sg.Stochastic(lambda _: [2.0, -1.0, 0, 0]), "apply a softmax"),
        (sg.Stochastic(lambda _: [0.5, 0.5]), "each of the 4 actions"),
        (sg.Stochastic(lambda _: [np.nan] * 4), "with the sum 1"),
        (sg.Stochastic(lambda _: {7: 1.0}), "each of the 4 actions"),
        (sg.Stochastic(lambda _: 1), "needs no Stochastic"),
    ],
)
def test_a_wrong_answer_shows_the_line_to_write(measure, agent, message):
    with pytest.raises(ValueError, match=message):
        measure(agent, "FrozenLake-v1")


def test_an_agent_that_samples_by_itself_is_pointed_to_stochastic():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="pass Stochastic"):
        sg.verify(lambda _: rng.integers(4), "FrozenLake-v1")
    with pytest.warns(UserWarning, match="draws random numbers.*Stochastic"):
        sg.verify(lambda _: 1 + (rng.random() < 1e-9), "FrozenLake-v1")


def test_a_search_may_start_from_it(lakes):
    greedy = sg.verify(GREEDY.__getitem__, lakes).value
    start = sg.Stochastic(mostly_greedy(0.5).__getitem__)
    policy = sg.synthesize(lakes, tree=False, threshold=greedy, start=start)
    assert policy.certificate.value >= greedy * (1 - 1e-9)
