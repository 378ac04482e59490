"""One exploration for several objectives runs each step once, and gives what one for each does."""

import itertools
import os
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers, open_workers
from smpmc_gym.export import Edge, FamilyExport, chain_models, family_model, range_models
from smpmc_gym.export.replay.runner import Runner
from tests.export.batch import forcing
from tests.export.solving import best_value
from tests.export.toys import toy

GOAL = sg.Reach(lambda step: step.reward > 5)
WET = sg.Reach(lambda step: step.info["wet"])
FUEL = sg.Cost(lambda step: 1 + step.action, until=lambda step: step.features["obs"] == 2)
BUMPY = sg.Reach(lambda step: step.info["bumps"] >= 2)


class Ford(gym.Env):
    """A road through water at 3, to a prize at 6 that is less the later it comes. Nothing ends."""

    observation_space, action_space = gym.spaces.Discrete(9), gym.spaces.Discrete(2)

    def __init__(self, grip=0.75, patience=None):
        self.grip, self.patience = grip, patience

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = self.steps = self.bumps = 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        moves = self.np_random.random() < self.grip
        self.at = (self.at + (1 + action) * moves) % 9
        self.bumps += not moves
        prize = 10 - self.steps / 10 if self.patience else 10
        is_late = self.patience is not None and self.steps >= self.patience
        info = {"wet": self.at == 3, "bumps": self.bumps, "steps": self.steps}
        return self.at, prize if self.at == 6 else -1, False, is_late, info


def fords(**arguments):
    return sg.EnvFamily(lambda **named: gym.wrappers.TimeLimit(Ford(**named), 12), **arguments)


def export_of(family, objectives, workers=None):
    return FamilyExport(family, objectives, None, deadline=Deadline(), workers=workers or Workers())


def values(model):
    return [best_value(model.mdp, variant) for variant in model.family.assignments()]


def assert_as_alone(models, family, objectives):
    for model, objective in zip(models, objectives, strict=True):
        alone = family_model(family, objective, warns=False)
        assert model.objective == objective and model.mdp.measure == alone.mdp.measure
        assert values(model) == pytest.approx(values(alone), rel=1e-12)
        assert model.mdp.n_states == alone.mdp.n_states


@pytest.fixture(autouse=True)
def little_real_play(monkeypatch):
    monkeypatch.setattr("smpmc_gym.export.family._CHECK_STEPS", 40)


@pytest.fixture
def replays(monkeypatch):
    """Count the runs of `step` under export, by the number of channels that each one served."""
    counts, step = Counter(), Runner.step

    def counting(runner, *arguments):
        counts[len(runner.scorer.channels)] += 1
        return step(runner, *arguments)

    monkeypatch.setattr(Runner, "step", counting)
    return counts


@pytest.mark.parametrize("path", [forcing.plain, forcing.forced])
@pytest.mark.parametrize("patience", [None, 8])
@pytest.mark.parametrize(
    "objectives", [[sg.Return(0.9), WET, FUEL, sg.Return()], [GOAL, WET], [FUEL, GOAL]]
)
def test_a_shared_exploration_gives_the_model_of_each_alone(objectives, patience, path, replays):
    family = fords(vary={"grip": [0.5, 0.75]}, patience=patience)
    with path() as batchers:
        models = export_of(family, objectives).whole()
    assert 1 not in replays
    assert path is forcing.plain or patience or batchers[-1].n_batched
    assert_as_alone(models, family, objectives)


def test_a_side_condition_costs_no_real_step(monkeypatch, capfd):
    monkeypatch.setattr("smpmc_gym.export.family.check_model", lambda *_: None)

    def move(env, action):
        os.write(1, b".")  # Export would put any counter back.
        env.at = (env.at + action + int(env.np_random.integers(2))) % 50
        return env.at, env.at == 49, False

    def real_steps(*objectives):
        export_of(toy(move, 99, observations=50), objectives).whole()
        return len(capfd.readouterr().out)

    crash = sg.Reach(lambda step: step.observation == 40)
    assert real_steps(sg.Return(), crash) == real_steps(sg.Return()) > 200


def test_nothing_is_explored_behind_the_ends_of_all_objectives(replays):
    def move(env, action):
        env.at += 1
        return env.at, 0, False

    objectives = [sg.Reach(lambda step, at=at: step.observation == at) for at in (5, 8)]
    models = export_of(toy(move, observations=9), objectives).whole()
    assert [model.mdp.n_states - 1 for model in models] == [5, 8] and 1 not in replays


@pytest.mark.parametrize(
    "other",
    [
        BUMPY,
        sg.Reach(lambda step: step.info["steps"] == 4 and step.info["wet"]),
        sg.Cost(lambda step: 1 / (7 - step.observation), until=lambda step: step.observation > 4),
        sg.Reach(WET.goal, horizon=3),
    ],
    ids=["a count", "the time", "an error after its end", "another horizon"],
)
def test_an_objective_that_would_burden_the_other_is_explored_alone(other, replays):
    models = export_of(fords(), [sg.Return(), other]).whole()
    assert replays[1] > 0
    assert_as_alone(models, fords(), [sg.Return(), other])


def test_an_objectives_own_error_is_raised():
    with pytest.raises(KeyError, match="dry"):
        export_of(fords(), [sg.Return(), sg.Reach(lambda step: step.info["dry"])]).whole()


def test_features_may_be_read_first_on_a_late_step():
    late = sg.Reach(lambda step: step.observation == 8 and step.features["obs"] == 8)
    assert_as_alone(export_of(fords(), [late]).whole([0.5]), fords(), [late])


def test_workers_share_an_exploration_and_take_it_apart():
    family = fords(vary={"grip": [0.5, 0.75]})
    with open_workers(2, None) as workers:
        for objectives in ([GOAL, WET], [GOAL, BUMPY]):
            assert_as_alone(export_of(family, objectives, workers).whole(), family, objectives)


def test_chains_and_witnesses_are_shared(replays):
    def plod(description, key, observation, memory):
        return 0, 0

    objectives, family = [GOAL, FUEL, sg.Return()], fords(vary={"grip": [0.5, 1.0]})
    chains = chain_models(family, objectives, None, plod, Workers(), Deadline())
    export = export_of(family, objectives)
    followed = export.followed(plod, None, Edge.ENDS)
    assert export.widen(plod, itertools.cycle([(0,), (1,)]), Deadline(0.3))
    witnesses, are_exact = export.explored()
    assert are_exact and 1 not in replays
    assert not any(model.is_whole for model in chains + followed)
    assert all(model.is_whole for model in witnesses)
    assert_as_alone(witnesses, family, objectives)
    for model, objective in zip(chains, objectives, strict=True):
        (alone,) = chain_models(family, [objective], None, plod, Workers(), Deadline())
        assert np.array_equal(model.mdp.masked, alone.mdp.masked)
        assert values(model) == pytest.approx(values(alone))


@pytest.mark.parametrize("path", [forcing.plain, forcing.forced])
def test_ranges_are_shared(path, replays):
    objectives, family = [GOAL, sg.Return(), WET], fords(vary={"grip": sg.Range(0.25, 0.75)})
    with path():
        models = range_models(family, objectives, None, deadline=Deadline(), workers=Workers())
    assert 1 not in replays
    listed = [model.at(model.family_at([{"grip": 0.3}])) for model in models]
    grips = list(listed[0].family.options["grip"])
    for model, objective in zip(listed, objectives, strict=True):
        assert values(model) == pytest.approx(
            values(family_model(fords(vary={"grip": grips}), objective))
        )
