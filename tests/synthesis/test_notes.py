"""A poor answer names its cause, in a note and one warning. A good one says nothing."""

import warnings

import gymnasium as gym
import pytest

import smpmc_gym as sg
from smpmc_gym import _budget
from tests.lakes import three_rates


def warned(*arguments, **settings):
    with pytest.warns(UserWarning) as caught:
        policy = sg.synthesize(*arguments, **settings)
    assert [(str(w.message), w.filename) for w in caught] == [(" ".join(policy.notes), __file__)]
    return policy, " ".join(policy.notes)


def quiet(*arguments, **settings):
    with warnings.catch_warnings(action="error"):
        return sg.synthesize(*arguments, **settings)


def lakes(*maps):
    vary = {"desc": [rows.split() for rows in maps]}
    return sg.EnvFamily("FrozenLake-v1", vary=vary, is_slippery=False)


@pytest.mark.parametrize("question", [{"max_nodes": 3}, {"tree": False}])
def test_a_hopeless_variant_is_named_and_the_others_are_still_solved(question):
    family = sg.gridworld_family("S . ? . G\n. . ? . ?", slip=0.1, max_episode_steps=30)
    policy, notes = warned(family, **question)
    assert "where blocked_0_2=True, blocked_1_2=True, and that sets the worst case" in notes
    proved = policy.certificate
    assert (proved.value, proved.optimal, proved.minimal) == (0, True, False)
    assert sum(value > 0.3 for value in proved.values.values()) == 6


def test_a_time_limit_below_the_shortest_way_is_named():
    _, notes = warned(sg.gridworld_family("S . . . . . . G", max_episode_steps=5))
    assert "takes 7 steps, and the time limit is 5" in notes


def test_a_goal_that_never_holds_is_named():
    _, notes = warned("FrozenLake-v1", sg.Reach(lambda step: step.info.get("is_success")))
    assert notes.startswith("The goal never holds")
    endless = gym.make("FrozenLake-v1", desc=["SF"])
    _, notes = warned(endless, sg.Cost(lambda step: 1, until=lambda step: step.reward > 0))
    assert notes.startswith("until never holds")


def test_a_smallest_set_of_variants_that_conflict_is_named():
    _, notes = warned(lakes("SF FG", "SH FG", "SG FF", "SF HG"))
    assert "Each of these 2 variants can be solved" in notes and "memory" not in notes
    assert all(row in notes for row in ("SH", "HG"))


class Cue(gym.Env):
    """Shows a side, hides it, and then pays for naming it, or for naming both sides in turn."""

    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(2)

    def __init__(self, answers):
        self.answers = answers

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.asked = -1
        return self.answers[0], {}

    def step(self, action):
        is_wrong = self.asked >= 0 and action != self.answers[self.asked]
        self.asked += 1
        is_done = self.asked == len(self.answers)
        return 2, float(is_done and not is_wrong), bool(is_done or is_wrong), False, {}


@pytest.mark.parametrize(
    ("answers", "words"), [([(0,), (1,)], "2 variants"), ([(0, 1)], "hide what matters")]
)
def test_it_is_said_where_memory_would_help(answers, words):
    family = sg.EnvFamily(Cue, vary={"answers": answers})
    _, notes = warned(family)
    assert words in notes and "with memory=2, a policy can" in notes
    assert quiet(family, memory=2).certificate.value == 1


def test_features_that_hide_too_much_are_named():
    _, notes = warned(lakes("SF HG"), features=lambda cell: {"is_top": cell < 2})
    assert "features that tell all observations apart" in notes


def test_a_size_that_allows_no_better_gets_a_note_alone():
    assert "max_nodes" in quiet("CliffWalking-v1", max_nodes=1).notes[0]


@pytest.mark.parametrize("until", [None, lambda step: step.reward > 0])
def test_a_cost_that_is_lowest_by_failure_is_noted(until):
    _, notes = warned(lakes("SFFG HHHH"), sg.Cost(lambda step: 1, until))
    assert "probability 0, where 1 is possible" in notes
    assert quiet(lakes("SFFG FFFF"), sg.Cost(lambda step: 1, until)).notes == ()


class Gamble(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, bets):
        return 0, float(bets * (1 if self.np_random.random() < 0.4 else -1)), True, False, {}


def test_a_good_answer_has_no_note():
    falls = sg.Cost(lambda step: step.terminated and step.reward == 0)
    policies = [
        quiet(three_rates(), max_nodes=3),
        quiet("CliffWalking-v1"),
        quiet(Gamble),
        quiet(lakes("SF HG"), falls),
    ]
    assert [policy.notes for policy in policies] == [()] * 4


def test_infeasible_says_what_can_be_had(monkeypatch):
    monkeypatch.setattr(_budget, "LEAST_SECONDS_FOR_CAUSE", 60)
    with pytest.raises(sg.Infeasible, match=r"The best that can be had is 0\.165321\.$"):
        sg.synthesize(three_rates(), threshold=0.6, max_nodes=5)
