import enum
import itertools
import shutil
import subprocess

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple

import smpmc_gym as sg
from smpmc_gym.export.setup.spaces import describe


class Actions(enum.Enum):
    right = 0
    up = 1
    left = 2
    down = 3


class Chase(gym.Env):
    """Walk to a random target on a 5x5 grid. An observation is in units of `unit`."""

    action_space = Discrete(4)

    def __init__(self, unit=1):
        self.unit, self.dtype = unit, np.int64 if unit == 1 else np.float32
        place = Box(0, 4, (2,), self.dtype)
        self.observation_space = Dict(agent=place, target=place)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        first, shift = int(self.np_random.integers(25)), int(self.np_random.integers(1, 25))
        self.agent, self.target = divmod(first, 5), divmod((first + shift) % 25, 5)
        return self.seen(self.agent, self.target), {}

    def step(self, action):
        x = self.agent[0] + (action == Actions.right.value) - (action == Actions.left.value)
        y = self.agent[1] + (action == Actions.up.value) - (action == Actions.down.value)
        self.agent = min(max(x, 0), 4), min(max(y, 0), 4)
        return self.seen(self.agent, self.target), -1.0, self.agent == self.target, False, {}

    def seen(self, *places):
        arrays = np.array(np.multiply(places, self.unit), self.dtype)
        return dict(zip(("agent", "target"), arrays, strict=True))


PAIRS = list(itertools.permutations(np.ndindex(5, 5), 2))


@pytest.fixture(scope="module", params=[1, 0.1])
def chase(request, tmp_path_factory):
    family = sg.EnvFamily(Chase, unit=request.param)
    path = tmp_path_factory.mktemp("relative") / "policy.json"
    sg.synthesize(family, features="relative", max_nodes=7).save(path)
    return family[0].make(), sg.load(path)


def test_seven_nodes_walk_straight_to_the_target(chase):
    _, policy = chase
    distance = np.mean([np.abs(np.subtract(*pair)).sum() for pair in PAIRS])
    assert policy.certificate.value == pytest.approx(-distance)
    words = set(str(policy).replace(":", "").split())
    assert words >= {"agent_0", "-", "target_1", "right", "up", "left", "down"}


def test_generated_python_works_out_the_differences(chase):
    env, policy = chase
    exec(policy.to_python(), module := {})
    for observation in itertools.starmap(env.seen, PAIRS):
        assert module["features"](observation) == list(policy.interface.features(observation))
        assert module["act"](observation) == policy(observation)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("chase", [1], indirect=True)
def test_generated_c_works_out_the_differences(chase, tmp_path):
    env, policy = chase
    (tmp_path / "main.c").write_text(
        policy.to_c()
        + """
        #include <stdio.h>
        int main(void) {
            int f[POLICY_N_FEATURES];
            while (scanf("%d %d %d %d", &f[POLICY_FEATURE_AGENT_0], &f[POLICY_FEATURE_AGENT_1],
                         &f[POLICY_FEATURE_TARGET_0], &f[POLICY_FEATURE_TARGET_1]) == 4) {
                policy_fill_differences(f);
                printf("%d\\n", policy_act(f, 0));
            }
            return 0;
        }
        """
    )
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["cc", *flags, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    lines = " ".join(map(str, np.ravel(PAIRS)))
    actions = subprocess.check_output(tmp_path / "main", input=lines, text=True).split()
    assert list(map(int, actions)) == [policy(env.seen(*pair)) for pair in PAIRS]


def interface_of(space, features="relative", **attributes):
    env = gym.Env()
    vars(env).update(observation_space=space, action_space=Discrete(2), **attributes)
    return describe(env).interface({}, features)


@pytest.mark.parametrize(
    ("space", "attributes", "expected"),
    [
        (MultiDiscrete([5, 7, 5, 7, 2]), {}, ["obs_0 - obs_2", "obs_1 - obs_3"]),
        (Box(0, 3, (2, 2), int), {}, ["obs_0_0 - obs_1_0", "obs_0_1 - obs_1_1"]),
        (Dict(goal=Discrete(9), key=Discrete(2), me=Discrete(9)), {}, ["goal - me"]),
        (Tuple([Discrete(4), Box(0, 3, ())]), {}, []),
        (MultiDiscrete([4, 4, 6]), {"feature_names": ("x", "y", "goal_x")}, ["x - goal_x"]),
        (Discrete(9), {"feature_names": ("a", "b"), "feature_sizes": (3, 3)}, ["a - b"]),
        (
            MultiDiscrete([2, 2]),
            {"feature_names": ("a", "b"), "feature_categories": {"a": ("off", "on")}},
            [],
        ),
    ],
)
def test_only_like_numbers_are_subtracted(space, attributes, expected):
    plain = interface_of(space, None, **attributes).feature_names
    assert interface_of(space, **attributes).feature_names == (*plain, *expected)


def test_too_many_differences_and_other_words_are_refused():
    with pytest.raises(ValueError, match="4,950 differences"):
        interface_of(MultiDiscrete([3] * 100))
    with pytest.raises(ValueError, match='or "relative"'):
        sg.synthesize(Chase, features="relativ")


def test_users_functions_get_features_as_they_print():
    space = Dict(a_x=Box(0, 1, ()), b_x=Box(0, 1, ()), door=Discrete(2), task=gym.spaces.Text(9))
    names = {"feature_names": tuple(space), "feature_categories": {"door": ("shut", "open")}}
    seen = {"a_x": np.float32(0.3), "b_x": np.float32(0.1), "door": 1, "task": "go"}
    named = interface_of(space, **names).named_features(seen)
    assert named == {"a_x": 0.3, "b_x": 0.1, "door": 1, "task": "go", "a_x - b_x": 0.2}
    assert named["door"] == "open" and named["door"] != "shut"
    with pytest.raises(ValueError, match="'opne' is no value"):
        assert named["door"] == "opne"


@pytest.mark.parametrize("measure", [sg.verify, sg.evaluate])
def test_an_objective_reads_a_float_as_its_value(chase, measure):
    env, policy = chase
    family = sg.EnvFamily(Chase, unit=env.unit)
    arrives = sg.Reach(lambda step: step.terminated and step.features["agent_0"] == 2 * env.unit)
    assert measure(policy, family, arrives).mean == pytest.approx(1 / 5, abs=0.04)
