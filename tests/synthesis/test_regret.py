"""`over="regret"`, against the enumeration of all small trees on the 4x4 lake."""

import gymnasium as gym
import pytest

import smpmc_gym as sg

RATES, BEST = [1 / 3, 0.5, 0.75], [0.744190, 0.793856, 0.873113]
LAKES = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": RATES})


@pytest.fixture(scope="module")
def lakes():
    return sg.build_model(LAKES)


@pytest.mark.parametrize(("nodes", "regret"), [(5, 0.597164821), (7, 0.415850212)])
def test_the_least_largest_regret(lakes, nodes, regret):
    policy = sg.synthesize(lakes, over="regret", max_nodes=nodes)
    proved, exact = policy.certificate, sg.verify(policy, lakes)
    assert proved.over == "regret" and proved.optimal
    assert [proved.value, proved.bound, exact.regret] == pytest.approx([regret] * 3)
    assert list(proved.values.values()) == pytest.approx([exact.values[v] for v in proved.values])
    best = BEST[RATES.index(proved.worst_variant["success_rate"])]
    assert best - proved.values[proved.worst_variant] == pytest.approx(regret, abs=1e-6)


def test_a_threshold_is_a_ceiling(lakes):
    assert sg.synthesize(lakes, over="regret", threshold=0.6).n_nodes == 5
    with pytest.raises(sg.Infeasible, match=r"has a regret of at most 0.59.*0.597165"):
        sg.synthesize(lakes, over="regret", threshold=0.59, max_nodes=5)


class Lever(gym.Env):
    """Lever 0 pays the prize, and lever 1 pays 1."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, prize):
        self.prize = prize

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, 1 if action else self.prize, True, False, {}


def test_regret_does_not_give_the_easy_variant_away():
    family = sg.EnvFamily(Lever, vary={"prize": [0.9, 10]})
    cautious, policy = sg.synthesize(family), sg.synthesize(family, over="regret")
    assert (cautious(0), policy(0)) == (1, 0)
    assert policy.certificate.value == pytest.approx(0.1)
    assert sg.verify(cautious, sg.build_model(family)).regret == 9
    assert sg.verify(cautious, family).regret is None


def test_no_regret_where_nothing_can_be_gained_comes_with_a_warning():
    with pytest.warns(UserWarning, match="goal never holds"):
        policy = sg.synthesize(Lever(0), sg.Reach(lambda step: step.reward > 1), over="regret")
    assert policy.certificate.value == 0
