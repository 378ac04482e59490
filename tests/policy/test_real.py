"""Trees over real numbers decide as their thresholds say, in every form that they take."""

import ctypes
import itertools
import json
import shutil
import subprocess

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.export import observed_interface
from smpmc_gym.export.setup.spaces import describe
from smpmc_gym.model.tree import Leaf, Split
from smpmc_gym.policy.real import on_values, short_threshold, to_values

SAMPLE = {"confidence": 0.95, "estimate": 500, "episodes": 1200, "worst_episode": 0}
SAMPLED = sg.Certificate(490.2, {}, {}, np.inf, False, False, **SAMPLE)


def lean(observation):
    return {"lean": observation[2] + 0.3 * observation[3], "is_left": observation[0] < 0}


CASES = {
    "floats": ("CartPole-v1", None),
    "differences": ("Acrobot-v1", "relative"),
    "function": ("CartPole-v1", lean),
    "digits": ("Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3", "relative"),
    "tuple": ("Blackjack-v1", None),
    "minigrid": ("minigrid:MiniGrid-Fetch-5x5-N2-v0", None),
}


def observations_of(name, count=60):
    env, found = gym.make(name), []
    env.action_space.seed(0)
    while len(found) < count:
        found.append(env.reset(seed=len(found))[0])
        for _ in range(5):
            observation, _, terminated, truncated, _ = env.step(env.action_space.sample())
            found.append(observation)
            if terminated or truncated:
                break
    return found


def random_tree(rng, interface, rows, depth=4):
    """Thresholds are values that occur, a hair beside them, or short decimals near them."""
    if not depth:
        return Leaf(int(rng.integers(len(interface.actions))))
    feature = int(rng.integers(len(interface.columns)))
    value = rows[rng.integers(len(rows))][feature]
    options = [value, value - 1e-12, value + 1e-12, short_threshold(interface, feature, value)]
    children = (random_tree(rng, interface, rows, depth - 1) for _ in range(2))
    return Split(feature, options[rng.integers(4)], *children)


def decision(node, values):
    while isinstance(node, Split):
        node = node.left if values[node.feature] <= node.threshold else node.right
    return node.action


def policy_of(root, interface, certificate=SAMPLED):
    return sg.Policy(*on_values(root, interface), 1, sg.Return(), certificate)


@pytest.mark.parametrize("case", CASES)
def test_a_policy_decides_as_its_tree_on_raw_values(case):
    name, features = CASES[case]
    interface, seen = observed_interface(name, features), observations_of(name)
    rows, rng = list(map(interface.reader(), seen)), np.random.default_rng(0)
    for _ in range(5):
        root = random_tree(rng, interface, rows)
        policy = policy_of(root, interface)
        back = to_values(policy.rule, policy.interface, interface)
        expected = [decision(root, row) for row in rows]
        assert list(map(policy, seen)) == expected == [decision(back, row) for row in rows]


@pytest.mark.parametrize("features", [None, "relative", lean])
def test_the_reader_rounds_to_the_space_and_refuses_a_nan(features):
    read = observed_interface("CartPole-v1", features).reader()
    wide = np.array([0.1, 0.2, 0.3, 77.7])
    assert read(wide) == read(wide.astype(np.float32)) == read(wide.tolist())
    with pytest.raises(ValueError, match="NaN"):
        read(np.array([0, np.nan, 0, 0], np.float32))


def compiled(policy, folder):
    library, flags = folder / "policy.so", "-std=c99 -Wall -Wextra -Werror -pedantic -shared -fPIC"
    command = ["cc", *flags.split(), "-xc", "-", "-o", library]
    subprocess.run(command, input=policy.to_c(), text=True, check=True)
    return ctypes.CDLL(str(library))


def around(threshold):
    """Return the doubles at and beside a number, its float32, and the ties between float32s."""
    single = np.float32(threshold)
    singles = [float(np.nextafter(single, np.float32(way))) for way in (-np.inf, single, np.inf)]
    points = [threshold, *singles, (singles[0] + singles[1]) / 2, (singles[1] + singles[2]) / 2]
    return [np.nextafter(point, way) for point in points for way in (-np.inf, point, np.inf)]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("feature", ["cart_velocity", "cart_velocity - pole_velocity"])
def test_every_form_decides_alike_at_and_beside_each_threshold(feature, tmp_path):
    interface = observed_interface("CartPole-v1", "relative")
    at, thresholds, root = (
        interface.feature_names.index(feature),
        [1e20, 3, 0.7, 0.1, 0, -0.3],
        Leaf(0),
    )
    for count, threshold in enumerate(thresholds):
        root = Split(at, short_threshold(interface, at, threshold), Leaf((count + 1) % 2), root)
    policy = policy_of(root, interface)
    assert f"elif {feature} <= 0.1:" in str(policy).splitlines()
    policy.save(path := tmp_path / "policy.json")
    # A JSON tool may write 3.0 as 3.
    path.write_text(json.dumps(json.loads(path.read_text())).replace("3.0,", "3,"))
    loaded, c, size = sg.load(path), compiled(policy, tmp_path), len(interface.columns)
    exec(policy.to_python(), module := {})
    for value in (point for threshold in thresholds for point in around(threshold)):
        wide = np.array([9.9, value, 0, 0])  # The cart is outside its Box.
        narrow = wide.astype(np.float32)
        c.policy_fill_differences(doubles := (ctypes.c_double * size)(*wide))
        actions = {
            *(act(seen) for act in (policy, loaded, module["act"]) for seen in (wide, narrow)),
            *policy.predict(np.stack([wide, narrow]))[0],
            c.policy_act(doubles, None),
            c.policy_act_float((ctypes.c_float * size)(*narrow), None),
        }
        assert actions == {decision(root, [float(narrow[1])] * size)}


def test_a_loaded_tree_needs_its_own_function(tmp_path):
    root = Split(0, 0.05, Leaf(0), Leaf(1))
    policy_of(root, observed_interface("CartPole-v1", lean)).save(path := tmp_path / "policy.json")
    assert str(sg.load(path)) == "if lean <= 0.05:\n    LEFT\nelse:\n    RIGHT"
    with pytest.raises(ValueError, match=r"load\(path, features=...\)"):
        sg.load(path)(np.zeros(4))
    with pytest.raises(ValueError, match="not the function"):
        sg.load(path, lambda observation: lean(-observation))
    assert [sg.load(path, lean)([0, 0, angle, 0]) for angle in (0.04, 0.06)] == [0, 1]
    exec(sg.load(path).to_python(), module := {})
    assert [module["policy_act"]([value, 0]) for value in (0.05, 0.06)] == [0, 1]


def test_a_function_may_give_an_infinity(tmp_path):
    def gap(observation):
        return {"gap": np.inf if observation[0] < 1 else 0.5}

    policy_of(Split(0, 2, Leaf(0), Leaf(1)), observed_interface("CartPole-v1", gap)).save(
        tmp_path / "p"
    )
    assert sg.load(tmp_path / "p", gap).predict([[0, 0, 0, 0], [2, 0, 0, 0]])[0].tolist() == [1, 0]


def test_a_sampled_claim_never_reads_as_a_proof(tmp_path):
    policy = policy_of(Split(2, 0, Leaf(0), Leaf(1)), observed_interface("CartPole-v1"))
    assert str(policy.certificate) == (
        "With 95% confidence, the policy's expected value is at least 490.2 in every variant, by "
        "1,200 sampled episodes with a mean of 500, counting no episode as worse than 0."
    )
    sg.write_html(page := tmp_path / "page.html", policy)
    for text in (
        repr(policy),
        policy._repr_html_(),
        policy.to_c(),
        policy.to_python(),
        page.read_text(),
    ):
        assert "95% confidence" in text and "proved" not in text and "Storm" not in text
    assert any("95% confidence" in text.get_text() for text in sg.plot_tree(policy).axes[0].texts)


def test_a_sampled_cost_is_a_ceiling():
    claim = sg.Certificate(
        12, {}, {}, -np.inf, False, False, over="mean", confidence=0.999, episodes=9
    )
    assert "99.9% confidence, the policy's expected value is at most 12 on average" in str(claim)


def test_the_features_of_a_classic_task_keep_their_numbered_names():
    named = observed_interface("MountainCar-v0").named_features([-0.5, 0.01])
    assert named == {"position": -0.5, "velocity": 0.01} and named["obs_1"] == 0.01


@pytest.mark.parametrize("features", [None, lambda cell: {"share": cell / 3}])
def test_a_sampled_tree_is_verified_exactly_where_there_is_a_model(features):
    family = sg.EnvFamily("FrozenLake-v1", desc=["SF", "HG"], is_slippery=False)
    root = Split(1, 0, Leaf(2), Leaf(1)) if features is None else Split(0, 0.2, Leaf(2), Leaf(1))
    policy = policy_of(root, observed_interface(family, features))
    name = policy.feature_names[0]
    assert sg.verify(policy, family).value == 1
    assert sg.verify(policy, family, sg.Reach(lambda step: step.features[name] == 1)).value == 1


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("tree", [True, False])
def test_a_policy_on_cells_takes_any_position_in_every_form(tree, tmp_path):
    walls = np.array([[0, 0, 1], [1, 0, 0]])
    family = sg.gridworld_family(walls, 1, (0, 0), (1, 2), sensors="pose")
    sg.synthesize(family, tree=tree).save(tmp_path / "policy.json")
    policy = sg.load(tmp_path / "policy.json")
    exec(policy.to_python(), module := {})
    c, (right, down) = compiled(policy, tmp_path), map(policy, [(0.5, 1.5), (1.5, 1.5)])
    assert right != down
    beyond = np.nextafter(1, 2)
    for pose, action in {
        (1, beyond): right,
        (-0.1, 1.9): right,
        (beyond, 1.2): down,
        (1.7, 1): right,
    }.items():
        assert policy(pose) == module["act"](pose) == module["policy_act"](pose) == action
        assert c.policy_act((ctypes.c_double * 2)(*pose), None) == action


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_difference_beyond_an_int_keeps_its_sign_in_c(tmp_path):
    env = gym.Env()
    env.observation_space = gym.spaces.Box(-(2**31), 2**31 - 1, (2,), np.int32)
    env.action_space = gym.spaces.Discrete(2)
    c = compiled(
        policy_of(Split(2, 0, Leaf(0), Leaf(1)), describe(env).interface({}, "relative")), tmp_path
    )
    for first, second in itertools.product([-(2**31), -1_500_000_000, 0, 2**31 - 1], repeat=2):
        c.policy_fill_differences(features := (ctypes.c_int * 3)(first, second))
        assert c.policy_act(features, None) == (first > second)


def test_a_nan_from_a_function_is_refused():
    read = observed_interface("CartPole-v1", lambda o: {"x": np.nan if o[0] > 1 else 0}).reader()
    with pytest.raises(ValueError, match="NaN as x"):
        read(np.full(4, 2, np.float32))


def test_continuous_actions_are_refused():
    with pytest.raises(sg.ExportError, match="continuous action space"):
        observed_interface("Pendulum-v1")


@pytest.mark.parametrize(("shift", "first"), [(0, "row"), (1, "obs")])
def test_names_stay_unless_a_wrapper_changes_what_is_seen(shift, first):
    class Shifted(gym.Wrapper):
        def step(self, action):
            observation, *rest = self.env.step(action)
            return (observation + shift) % 16, *rest

    family = sg.EnvFamily(lambda: Shifted(gym.make("FrozenLake-v1")))
    assert observed_interface(family).feature_names[0] == first


def test_the_worst_episode_does_not_tell_objectives_apart():
    assert sg.Return(worst=-5) == sg.Return()
    assert hash(sg.Cost(len, worst=9)) == hash(sg.Cost(len))
    with pytest.raises(ValueError, match="worst must be a finite number"):
        sg.Return(worst=np.nan)
