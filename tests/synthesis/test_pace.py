"""No tree is made smaller by dawdling, and a policy that dawdles on request gets a warning."""

import gymnasium as gym
import pytest

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline
from smpmc_gym.evaluation.chains import Asking
from smpmc_gym.export import family_model
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.problem import Problem
from smpmc_gym.solve.quick.steps import Stopwatch

AISLES = "G....\n####.\n.....\n.####\nS...."
STEPS = sg.Cost(lambda step: 1)


class Lift(gym.Env):
    """The right button, which is 1 on the middle floor, works at once, and the other by luck."""

    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)

    def __init__(self, luck, trap=0.0):
        self.luck, self.trap = luck, trap

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.floor = 4 if self.np_random.random() < self.trap else 0
        return self.floor, {}

    def step(self, action):
        if self.floor < 3 and (action == self.floor % 2 or self.np_random.random() < self.luck):
            self.floor += 1
        return self.floor, float(self.floor == 3), self.floor == 3, False, {}


@pytest.mark.parametrize("trap", [0, 0.5])
def test_steps_are_counted_on_the_episodes_that_succeed(trap):
    chain = Asking(lambda _: 0).product(family_model(Lift(0.1, trap), sg.Return()), Deadline()).mdp
    timed = Stopwatch(Problem(chain), 0, Deadline()).timed(Space(chain).everything())
    assert (timed.steps, timed.chance) == pytest.approx((12, 1 - trap), rel=1e-4)


@pytest.mark.parametrize("trap", [0, 0.5])
@pytest.mark.parametrize(("luck", "nodes"), [(0.5, 1), (0.1, 5)])
def test_a_leaf_is_kept_only_if_it_is_not_twice_as_slow(luck, nodes, trap):
    policy = sg.synthesize(Lift(luck, trap))
    proved = policy.certificate
    assert (policy.n_nodes, proved.optimal, proved.minimal) == (nodes, True, nodes == 1)
    assert proved.value == proved.bound == pytest.approx(1 - trap)


def test_a_robot_does_not_arrive_by_slipping():
    family = sg.gridworld_family(AISLES, slip=0.1)
    quickest = sg.synthesize(family, STEPS, tree=False).certificate.value
    policy = sg.synthesize(family, effort=0.6)
    assert sg.verify(policy, family, STEPS).value <= 2 * quickest
    assert policy.certificate.value >= 0.99 and not policy.notes


@pytest.mark.parametrize("over", ["mean", "regret"])
def test_it_holds_over_a_family_and_under_a_template(over):
    family = sg.EnvFamily(Lift, vary={"luck": [0.1, 0.5]})
    policy = sg.synthesize(family, over=over, template="if obs <= 0:\n 0\nelse:\n ?")
    assert [policy(floor) for floor in range(3)] == [0, 1, 0]


def test_it_holds_over_a_range():
    policy = sg.synthesize(sg.EnvFamily(Lift, vary={"luck": sg.Range(0.1, 0.2)}))
    assert (policy.n_nodes, policy.certificate.minimal) == (5, False)


@pytest.mark.parametrize(
    "question",
    [{"max_nodes": 1}, {"threshold": 0.9}, {"objective": sg.Return(horizon=5000)}],
)
def test_any_other_call_warns_of_a_policy_that_is_five_times_as_slow(question):
    with pytest.warns(UserWarning, match="take 102 steps on average.* takes 3\\."):
        assert sg.synthesize(Lift(0.01), **question).notes
    assert not sg.synthesize(Lift(0.1), **question).notes
