"""Every pair of features either gives a policy whose claims `verify` confirms, or is refused."""

import contextlib
import itertools
import warnings
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.sources import choice
from tests.programs.paths import on_demand


class Ledge(gym.Env):
    """Walk or run for four metres. To run may end in a fall, and is masked on the last metre."""

    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)

    def __init__(self, slip):
        self.slip = slip

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.metre = 0
        return 0, {}

    def action_masks(self):
        return np.array([True, self.metre < 3])

    def step(self, runs):
        fell = bool(runs and self.metre == 0 and self.np_random.random() < self.slip)
        self.metre = min(self.metre + 1 + int(runs), 4)
        return self.metre, -1.0, fell or self.metre == 4, False, {"fell": fell}


FALL = sg.Reach(lambda step: step.info["fell"])
ARRIVE = sg.Reach(lambda step: step.observation == 4)
FEATURES = {
    "table": {"tree": False},
    "size": {"max_nodes": 3},
    "threshold": {"threshold": 0},
    "memory": {"memory": 2},
    "features": {"features": lambda metre: {"is_near": metre >= 3}},
    "goal": {"objective": ARRIVE},
    "mean": {"over": "mean"},
    "side condition": {"constraints": [sg.AtMost(FALL, 0.05)]},
    "mean condition": {"constraints": [sg.AtMost(FALL, 0.18, over="mean")]},
    "forbid": {"constraints": [sg.Forbid(1)]},
    "formula": {"constraints": [sg.Formula(lambda p: p.variant("slip") < 0.15)]},
    "start": {"start": lambda metre: 0},
    "template": {"template": "if obs <= 0:\n  0\nelse:\n  ?"},
    "regret": {"over": "regret"},
    "effort": {"effort": 1, "time_limit": None},
    "masks": {},
    "range": {},
    "model": {},
    "on demand": {},
    "sampled": {"confidence": 0.999, "effort": 0.4, "time_limit": None},
}
REFUSED = {
    ("table", "size"): ("tree=False", "max_nodes"),
    ("table", "template"): ("tree=False", "template"),
    ("regret", "range"): ("regret", "Range"),
    ("mean", "range"): ("mean", "Range"),
    ("mean condition", "range"): ("mean", "Range"),
    ("mean", "formula"): ("mean", "Formula"),
    ("mean condition", "formula"): ("mean", "Formula"),
    ("table", "sampled"): ("tree=False", "confidence"),
    ("forbid", "sampled"): ("Forbid", "confidence"),
    ("formula", "sampled"): ("Formula", "confidence"),
    ("regret", "sampled"): ("regret", "confidence"),
    ("masks", "sampled"): ("mask_actions", "confidence"),
    ("range", "sampled"): ("Range", "confidence"),
    ("formula", "range"): ("Formula", "Range"),
}


def ask(pair):
    first, second = (FEATURES[name] for name in pair)
    question = first | second
    if "sampled" in pair and "goal" not in pair:
        question["objective"] = sg.Return(worst=-4)
    question["constraints"] = first.get("constraints", []) + second.get("constraints", [])
    if "threshold" in pair:
        question["threshold"] = (
            0.5 if "goal" in pair or "regret" in pair else -3.5 if "sampled" in pair else -4
        )
    if pair == ("features", "template"):
        question["template"] = "if is_near <= 0:\n  ?\nelse:\n  0"
    slip = sg.Range(0.1, 0.2) if "range" in pair else [0.1, 0.2]
    family = asked = sg.EnvFamily(Ledge, vary={"slip": slip}, mask_actions="masks" in pair)
    if "model" in pair:
        asked = sg.build_model(family, sg.Return(), ARRIVE, FALL, features=question.get("features"))
    # Regret and constraints on decisions need the whole model, so they never take the other route.
    is_partial = "on demand" in pair and not {"forbid", "formula", "regret", "model"} & {*pair}
    route = on_demand() if is_partial else contextlib.nullcontext()
    if "sampled" in pair and "model" not in pair:
        route = mock.patch.object(choice, "exact_source", side_effect=sg.ExportError("Not today."))
    with route, warnings.catch_warnings(action="ignore"):
        return sg.synthesize(asked, **question), family


@pytest.mark.parametrize("pair", list(itertools.combinations(FEATURES, 2)), ids=" and ".join)
def test_a_pair_works_or_is_refused_by_both_names(pair):
    if pair in REFUSED:
        with pytest.raises(ValueError) as refusal:
            ask(pair)
        assert all(name in str(refusal.value) for name in REFUSED[pair])
        return
    policy, family = ask(pair)
    if "formula" in pair:  # The policy answers for the first variant alone.
        family = sg.EnvFamily(Ledge, slip=0.1, mask_actions="masks" in pair)
    with warnings.catch_warnings(action="ignore"):
        if "regret" in pair:
            objectives = sg.Return(), ARRIVE, FALL
            family = sg.build_model(family, *objectives, features=FEATURES[pair[0]].get("features"))
        exact = sg.verify(policy, family)
    proved = policy.certificate
    value = {"worst": exact.value, "mean": exact.mean, "regret": exact.regret}[proved.over]
    assert proved.over == next((name for name in pair[::-1] if name in ("mean", "regret")), "worst")
    assert (proved.confidence is not None) == ("sampled" in pair and "model" not in pair)
    if proved.confidence is not None:
        assert value - 0.3 < proved.value <= value and exact.holds
        assert all(map(float.__ge__, proved.constraints, exact.constraints))
        return
    assert proved.value == pytest.approx(value, 1e-3, abs=1e-9)
    assert proved.constraints == pytest.approx(exact.constraints, 1e-3)
    assert exact.holds
