"""Exported files, opened by stock Storm and PAYNT."""

import re
import subprocess
import sys

import gymnasium as gym
import pytest
import stormpy

import smpmc_gym as sg


def storm_value(folder, **constants):
    """Return the optimum of the exported property, with the whole state in view."""
    program = stormpy.parse_prism_program(str(folder / "model.prism"))
    program, _ = stormpy.instantiate_constants(program, constants)
    properties = stormpy.parse_properties((folder / "model.props").read_text(), program)
    model = stormpy.build_model(program, properties)
    result = stormpy.model_checking(model, properties[0], force_fully_observable=True)
    return result.get_value(model.initial_states[0])


def paynt_verdict(folder):
    robust = ["--method", "smpmc", "--constraint", "exists_forall", "--smpmc-forall", "^env_"]
    command = [sys.executable, "-m", "paynt", str(folder), *robust]
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    return {"yes": "sat", "no": "unsat"}[re.search(r"feasible: (\w+)", output)[1]]


class Toll(gym.Env):
    """Guess the side of a coin that cannot be seen, or leave. A wrong guess may be repeated."""

    observation_space = gym.spaces.Discrete(1)
    action_space = gym.spaces.Discrete(3)
    feature_names = ("module",)
    action_names = ('"heads";\nendmodule', "// tails", "é")

    def __init__(self, fee=1, note=""):
        self.fee = fee

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.coin = int(self.np_random.random() < 0.75)
        return 0, {}

    def step(self, action):
        if action == 2:
            return 0, -0.5, True, False, {}
        return 0, 4 if action == self.coin else -self.fee, action == self.coin, False, {}


class Hurry(gym.Env):
    """Each try succeeds half of the time, and pays less the later it comes."""

    observation_space = action_space = gym.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        won = bool(self.np_random.random() < 0.5)
        return 0, won * (1 - self.steps / 10), won, self.steps >= 8, {}


@pytest.mark.parametrize(
    ("env", "objective", "value"),
    [
        ("FrozenLake-v1", None, 0.744190),
        ("FrozenLake-v1", sg.Return(horizon=None), 0.823529),
        ("FrozenLake-v1", sg.Return(discount=0.99, horizon=None), 0.542026),
        ("CliffWalking-v1", None, 13),
        ("CliffWalking-v1", sg.Return(horizon=5), 5),
        ("CliffWalking-v1", sg.Return(discount=0.5), 2 - 0.5**12),
        ("CliffWalking-v1", sg.Cost(lambda step: 2), 26),
        ("CliffWalking-v1", sg.Cost(lambda step: step.reward < -1), 0),
        (Hurry, None, sum(0.5**t * (1 - t / 10) for t in range(1, 9))),
    ],
)
def test_storm_finds_the_known_value(tmp_path, env, objective, value):
    """The cliff has only losses, which are written as costs."""
    folder = sg.export_sketch(env, tmp_path / "mon modèle", objective)
    assert storm_value(folder) == pytest.approx(value, rel=1e-4)


def test_each_variant_keeps_its_own_horizon_and_a_filter_holds(tmp_path):
    family = sg.gridworld_family(
        "S.G",
        vary={"max_episode_steps": [1, 2], "slip": [0.1, 0.5]},
        where=lambda params: params["max_episode_steps"] == 2 or params["slip"] == 0.1,
    )
    sg.export_sketch(family, tmp_path)
    values = [storm_value(tmp_path, env_variant=index) for index in range(3)]
    assert values == pytest.approx([0, 0.81, 0.25])


@pytest.mark.parametrize(
    ("folder", "forall", "horizon", "value"),
    [(".", "^env_", None, 0.5), ("pomdp", None, 3, 0.75 * 4 - 0.25 * 6)],
)
def test_hidden_state_stays_hidden_and_names_stay_text(tmp_path, folder, forall, horizon, value):
    """Seeing the coin would be worth 4. With no horizon, leaving is best, and costs 0.5."""
    family = sg.EnvFamily(Toll, vary={"fee": [1, 2], "note": ["\nhole int x in {0..1};", "*/"]})
    with pytest.warns(UserWarning, match="both signs"):
        sg.export_sketch(family, tmp_path, sg.Return(horizon=horizon))
    assert sg.solve_sketch(tmp_path / folder, forall=forall).value == pytest.approx(value)


def test_the_pomdp_has_the_trees_of_the_family(tmp_path):
    family = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [1 / 3, 0.5, 0.75]})
    sg.export_sketch(family, tmp_path)
    assert sg.solve_sketch(tmp_path / "pomdp", nodes=3).value == pytest.approx(0.110816846)


@pytest.mark.parametrize(
    ("objective", "factor", "verdict"),
    [
        (sg.Return(horizon=4), 0.98, "sat"),
        (sg.Return(horizon=4), 1.02, "unsat"),
        (sg.Cost(lambda step: 1, discount=0.9), 1.02, "sat"),
    ],
)
def test_stock_paynt_and_solve_give_the_verdict_of_synthesize(tmp_path, objective, factor, verdict):
    family = sg.gridworld_family("S?\n.G", vary={"slip": [0.2, 0.4]})
    best = sg.synthesize(family, objective, tree=False).certificate.value
    sg.export_sketch(family, tmp_path, objective, threshold=best * factor)
    assert paynt_verdict(tmp_path) == sg.solve_sketch(tmp_path, forall="^env_").verdict == verdict


def test_a_users_own_sketch_is_not_overwritten(tmp_path):
    (tmp_path / "sketch.templ").write_text("mdp")
    with pytest.raises(FileExistsError, match="not from an export"):
        sg.export_sketch("FrozenLake-v1", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mdp"]


def test_an_earlier_export_is_replaced(tmp_path):
    for threshold in (0.25, 1e-7):
        sg.export_sketch("FrozenLake-v1", tmp_path, threshold=threshold)
    assert (tmp_path / "sketch.props").read_text().endswith('P>=0.0000001 [F "goal"]\n')


def test_a_threshold_must_be_a_number(tmp_path):
    with pytest.raises(ValueError, match="threshold must be a finite number"):
        sg.export_sketch("FrozenLake-v1", tmp_path, threshold=float("nan"))
