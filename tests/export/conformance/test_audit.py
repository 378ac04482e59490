"""The audit plays every branch of a right model, and refuses a model of another environment."""

import random
import threading
import time
from dataclasses import replace
from random import random as imported_random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.family import record_of
from smpmc_gym.export import family_model
from smpmc_gym.export.conformance.checks import Audit
from smpmc_gym.export.conformance.extent import audited_share
from smpmc_gym.export.exploration import Exploration
from tests.programs.paths import on_demand

LENGTH = 8
MODULE_GENERATOR = np.random.default_rng()


class Path(gym.Env):
    """Action 1 walks on, and 0 waits. At the far end, either is paid by `pay`."""

    observation_space, action_space = spaces.Discrete(LENGTH + 1), spaces.Discrete(2)

    def __init__(self, slip=0.0):
        self.slip = slip
        self.build()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        self.start(seed)
        return 0, {}

    def step(self, action):
        if self.at == LENGTH:
            return self.at, float(self.pay(action)), True, False, {}
        self.at += bool(action and self.walks())
        return self.at, 0.0, False, self.is_late(), {}

    def build(self):
        pass

    def start(self, seed):
        pass

    def walks(self):
        return True

    def is_late(self):
        return False

    def pay(self, action):
        return 1


def path(**methods):
    return type("Path", (Path,), methods)


def paying(pay, **methods):
    return path(pay=lambda self, _: pay(self), **methods)


def setting(name, value):
    return lambda self, *seed: setattr(self, name, value(self, *seed))


def slips(self):
    return self.np_random.random() >= self.slip


def counting(self):
    self.steps += 1
    return self.steps >= 20


CLOCKED = {"start": setting("steps", lambda *_: 0), "is_late": counting}
RIGHT = {
    "a rare low draw": paying(lambda self: self.np_random.random() < 1e-9),
    "a rare high draw": paying(lambda self: self.np_random.uniform(2, 3) > 3 - 1e-9),
    "a rare middle": paying(lambda self: self.np_random.choice(3, p=[0.4, 1e-7, 0.6 - 1e-7])),
    "three rare events": paying(lambda self: (self.np_random.random(3) < 1e-4) @ [1, 2, 4]),
    "a hundred integers": paying(lambda self: self.np_random.integers(100)),
    "a shuffle": paying(lambda self: self.np_random.permutation(4) @ [1, 4, 16, 64]),
    "a normal": paying(lambda self: self.np_random.normal() > 2.5),
    "random": paying(lambda _: random.random() < 1e-9),
    "from random import": paying(lambda _: imported_random() < 1e-9),
    "np.random": paying(lambda _: np.random.rand() < 1e-9),
    "a new generator": paying(lambda _: np.random.default_rng().random() < 1e-9),
    "a module's generator": paying(lambda _: MODULE_GENERATOR.random() < 1e-9),
    "its own Random": paying(
        lambda self: self.own.random() < 1e-9, build=setting("own", lambda _: random.Random())
    ),
    "a generator that reset makes": paying(
        lambda self: self.own.rand() < 1e-9,
        start=setting("own", lambda _, seed: np.random.RandomState(seed)),
    ),
    "a hidden start": path(
        start=setting("prize", lambda self, _: int(self.np_random.integers(5))),
        pay=lambda self, action: self.prize * action,
    ),
    "a rare hidden start": paying(
        lambda self: self.lucky, start=setting("lucky", lambda s, _: s.np_random.random() < 1e-9)
    ),
    "a start that stays hidden": paying(
        lambda self: self.np_random.random() < (0.4 if self.lucky else 0.6),
        start=setting("lucky", lambda self, _: self.np_random.random() < 0.5),
    ),
    "a clock": path(**CLOCKED),
    "seeds": sg.EnvFamily(paying(lambda self: self.np_random.random() < 1e-9), seeds=range(3)),
    "variants": sg.EnvFamily(path(walks=slips), vary={"slip": [0.0, 1e-8, 0.5]}),
    "a range": sg.EnvFamily(path(walks=slips), vary={"slip": sg.Range(0, 0.5)}),
    "a lake": "FrozenLake-v1",
}


@pytest.mark.filterwarnings("ignore:All 3 variants")
@pytest.mark.parametrize("name", RIGHT)
def test_every_branch_of_a_small_model_is_played(name):
    assert sg.check_export(RIGHT[name], steps=None) == 1


def test_the_tail_of_an_endless_law_is_no_mismatch():
    assert 0.5 < sg.check_export(paying(lambda self: self.np_random.poisson(0.5)), steps=5_000) <= 1


def test_a_deck_that_the_model_deals_late_is_no_mismatch():
    def start(self, _):
        self.deck = list(range(9))
        self.np_random.shuffle(self.deck)

    deals = paying(lambda self: self.deck[0] + (self.np_random.random() < 0.5), start=start)
    assert sg.check_export(deals, steps=5_000) == 1


def test_a_deck_that_reset_shows_a_card_of_is_dealt_in_every_way():
    class Deal(Path):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.np_random.shuffle(deck := list(range(9)))
            self.deck = deck
            return int(deck[0]), {}

        def step(self, action):
            return 0, float(self.deck[1] > self.deck[0]), True, False, {}

    assert sg.check_export(Deal, steps=None) == 1


def test_a_few_of_many_open_variants_cover_all_that_any_reaches():
    def build(self, **tolls):
        self.tolls = sg.Parameters(tolls)

    def step(self, action):
        toll = self.tolls[f"at{self.at}"]
        self.at += 1
        return self.at, float(-toll * action), self.at == LENGTH, False, {}

    vary = {f"at{at}": range(3) for at in range(LENGTH)}
    model = replace(family_model(sg.EnvFamily(path(__init__=build, step=step), vary=vary)))
    Audit([model], Deadline(), Deadline(0)).everything()
    assert audited_share([model]) == 1 and len(model.ledger.played_in) < 10


def audit_against(modelled, real, objective=None, **options):
    model = family_model(sg.EnvFamily(modelled, **options), objective)
    model = replace(model, family=record_of(sg.EnvFamily(real, **options)))
    Audit([model], Deadline()).everything()


def draw(self):
    return self.np_random.random()


def masks(self, opens):
    return [True, self.at != opens]


WRONG = {
    "a route is missing": (Path, paying(lambda self: 1 + (draw(self) < 1e-9)), "reward 2"),
    "a third draw is missing": (
        paying(lambda self: draw(self) + 0 < 0.5),
        paying(lambda self: (draw(self) < 0.5) + 0 * draw(self) + 5 * (draw(self) > 1 - 1e-9)),
        "reward [56]",
    ),
    "a rare event pays otherwise": (
        paying(lambda self: self.np_random.choice([0, 1, 2], p=[0.4, 1e-7, 0.6 - 1e-7])),
        paying(lambda self: self.np_random.choice([0, 7, 2], p=[0.4, 1e-7, 0.6 - 1e-7])),
        "reward 7",
    ),
    "a probability": (
        paying(lambda self: draw(self) < 0.5),
        paying(lambda self: draw(self) < 0.8),
        "times, where the model's probabilities expect",
    ),
    "a hidden probability": (
        paying(lambda self: self.won, start=setting("won", lambda s, _: draw(s) < 0.5)),
        paying(lambda self: self.won, start=setting("won", lambda s, _: draw(s) < 0.9)),
        "times, where the model's probabilities expect",
    ),
    "one time": (
        path(**CLOCKED),
        paying(lambda self: 1 + (self.steps == 17), **CLOCKED),
        "as step 18, gave reward 2",
    ),
    "a later horizon": (
        lambda: gym.wrappers.TimeLimit(Path(), 400),
        lambda: gym.wrappers.TimeLimit(Path(), 401),
        "as step 400",
    ),
    "an earlier horizon": (
        lambda: gym.wrappers.TimeLimit(Path(), 400),
        lambda: gym.wrappers.TimeLimit(Path(), 399),
        "as step 399",
    ),
    "an observation": (Path, path(walks=lambda self: self.at != 6), "obs is 6, not 7"),
    "the action space": (
        Path,
        path(start=setting("action_space", lambda *_: spaces.Discrete(3))),
        r"action space Discrete\(3\)",
    ),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_model_of_another_environment_is_refused(name):
    modelled, real, finding = WRONG[name]
    with pytest.raises(sg.ExportError, match=f"does not match its model.*{finding}"):
        audit_against(modelled, real)


@pytest.mark.parametrize(("closed", "finding"), [((5, 9), "allows"), ((9, 5), "rules out")])
def test_a_mask_is_held_in_both_directions(closed, finding):
    modelled, real = (path(action_masks=lambda self, at=at: masks(self, at)) for at in closed)
    with pytest.raises(sg.ExportError, match=f"mask at the observation 5 {finding} action 1"):
        audit_against(modelled, real, mask_actions=True)


def test_a_model_too_large_for_its_time_has_its_rarest_kind_of_branch_played():
    def field(prize):
        class Field(gym.Env):
            observation_space, action_space = spaces.Discrete(900), spaces.Discrete(2)

            def reset(self, *, seed=None, options=None):
                self.x = self.y = 0
                return 0, {}

            def step(self, east):
                self.x, self.y = self.x + east, self.y + 1 - east
                reward = prize if (self.x, self.y) == (27, 5) else 0
                return 30 * self.x + self.y, reward, max(self.x, self.y) == 29, False, {}

        return Field

    model = replace(family_model(field(1)), family=record_of(sg.EnvFamily(field(2))))
    with pytest.raises(sg.ExportError, match="reward 2"):
        Audit([model], Deadline(), most_steps=400).everything()


@pytest.fixture
def swapped(monkeypatch):
    """Export sees an environment that pays 1, and all later play one that may pay more."""
    prize, whole = [1], Exploration.whole

    def export(*arguments):
        prize[0] = 1
        models = whole(*arguments)
        prize[0] = 9
        return models

    monkeypatch.setattr(Exploration, "whole", export)
    return path(pay=lambda self, action: 1 if action else prize[0])


def test_infeasible_is_audited_too(swapped):
    with pytest.raises(sg.ExportError, match="reward 9"):
        sg.synthesize(swapped, threshold=5)


def test_a_model_is_audited_when_it_is_built(swapped):
    with pytest.raises(sg.ExportError, match="reward 9"):
        sg.build_model(swapped)


def test_a_call_on_an_audited_model_makes_no_environment():
    made = []
    model = sg.build_model(lambda: made.append(1) or Path())
    count = len(made)
    policy = sg.synthesize(model)
    assert sg.verify(policy, model).value == 1
    assert (model.audited, policy.certificate.audited, len(made)) == (1, 1, count)


@pytest.mark.parametrize("slip", [[0.1, 0.2], sg.Range(0.1, 0.2)])
def test_a_certificate_says_that_all_objectives_were_played(slip):
    family = sg.EnvFamily(path(walks=slips), vary={"slip": slip}, max_episode_steps=30)
    halfway = sg.AtLeast(sg.Reach(lambda step: step.observation == 4), 0.5)
    assert sg.synthesize(family, constraints=[halfway]).certificate.audited == 1


def test_a_certificate_on_demand_says_that_its_chain_was_played():
    family = sg.EnvFamily(path(walks=slips), vary={"slip": [0.1, 0.2, 0.3]}, max_episode_steps=30)
    with on_demand():
        assert sg.synthesize(family, threshold=0.5).certificate.audited == 1


def test_a_second_objective_shares_the_play():
    steps = []
    kind = path(walks=lambda self: steps.append(1) or slips(self))
    family = sg.EnvFamily(lambda: kind(0.2), ignore=["steps"])
    objectives = [sg.Return(), sg.Cost(lambda step: step.action, discount=0.9)]
    models = [replace(family_model(family, objective)) for objective in objectives]
    Audit(models, Deadline(), most_steps=200).everything()
    assert all(audited_share([model]) == 1 for model in models)


def test_the_share_counts_only_what_was_played():
    model = replace(family_model(Path))
    Audit([model], Deadline(0)).everything()
    assert audited_share([model]) == 0
    Audit([model], Deadline(), most_steps=65).everything()
    assert 0 < audited_share([model]) == len(model.ledger.played) / (2 * LENGTH + 3) < 1


def test_another_thread_keeps_its_own_draws():
    model = replace(family_model(RIGHT["random"]))
    random.seed(1)
    drawn, is_over = [], threading.Event()

    def drawing():
        while not is_over.is_set():
            drawn.append(random.random())
            time.sleep(0)

    (thread := threading.Thread(target=drawing)).start()
    try:
        Audit([model], Deadline()).everything(samples=3_000)
    finally:
        is_over.set()
        thread.join()
    twin = random.Random(1)
    assert audited_share([model]) == 1
    assert drawn == [twin.random() for _ in drawn]
