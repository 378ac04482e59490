import ast
import random
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from smpmc_gym.model.tree import Leaf, Split
from smpmc_gym.policy.features import Feature
from smpmc_gym.policy.spaces import Numbers
from tests.policy.random_policies import (
    Case,
    discrete,
    follow,
    lake_interface,
    random_case,
    tree_policy,
)

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

DRIVER = """
#include <stdio.h>
int main(void)
{
    int features[POLICY_N_FEATURES], memory, action, i;
    while (scanf("%d", &memory) == 1) {
        for (i = 0; i < POLICY_N_FEATURES; i++) {
            if (scanf("%d", &features[i]) != 1) return 1;
        }
        action = policy_act(features, POLICY_N_MEMORY_STATES > 1 ? &memory : 0);
        printf("%d %d\\n", action, memory);
    }
    return 0;
}
"""


def deep_case(seed):
    """A chain of 900 tests, too deep for compilers if each were a block within the last."""
    chance, root = random.Random(seed), Leaf(0)
    for step in range(900):
        leaf = Leaf(chance.randrange(4))
        root = Split(0, step, root, leaf) if seed else Split(0, 900 - step, leaf, root)
    interface = replace(lake_interface(), observation_space=discrete(902), columns=(Feature("x"),))
    rows = [(x, (x,), 0, *follow(root, (x,))) for x in range(0, 902, 7)]
    return Case(tree_policy(root, interface), rows)


def module_of(policy):
    source = policy.to_python()
    assert not any(isinstance(n, ast.Import | ast.ImportFrom) for n in ast.walk(ast.parse(source)))
    module = {}
    exec(compile(source.encode("ascii"), "policy.py", "exec"), module)
    return module


CASES = [(random_case, seed) for seed in range(24)] + [(deep_case, 0), (deep_case, 1)]


@pytest.mark.parametrize(("make", "seed"), CASES)
def test_python_acts_as_the_policy_does(make, seed):
    policy, rows = make(seed)
    module = module_of(policy)
    assert module["ACTION_NAMES"] == policy.interface.action_names
    assert module["FEATURE_NAMES"] == policy.feature_names
    for observation, values, state, action, after in rows:
        assert module["features"](observation) == list(values)
        memory = [state]
        assert (module["policy_act"](values, memory), memory) == (action, [after])


@pytest.mark.filterwarnings("ignore:The table has no entry")
@pytest.mark.parametrize("seed", range(12))
def test_python_plays_episodes_as_the_policy_does(seed):
    policy, rows = random_case(seed)
    module, chance = module_of(policy), random.Random(seed)
    for _ in range(5):
        policy.reset()
        module["reset"]()
        episode = [row[0] for row in chance.choices(rows, k=20)]
        assert list(map(module["act"], episode)) == list(map(policy, episode))


@needs_cc
@pytest.mark.parametrize(("make", "seed"), CASES)
def test_c_acts_as_the_policy_does(make, seed, tmp_path):
    policy, rows = make(seed)
    source = policy.to_c()
    assert "#include" not in source
    (tmp_path / "policy.c").write_text(source + DRIVER, "ascii")
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
    subprocess.run(["cc", *flags, "policy.c", "-o", "policy"], cwd=tmp_path, check=True)
    asked = "\n".join(" ".join(map(str, (state, *values))) for _, values, state, *_ in rows)
    answers = subprocess.check_output(tmp_path / "policy", input=asked, text=True)
    assert answers.splitlines() == [f"{action} {after}" for *_, action, after in rows]


def test_c_names_its_features_and_actions():
    source = tree_policy(Split(0, 1, Leaf(1), Leaf(2))).to_c()
    assert "if (features[POLICY_FEATURE_ROW] <= 1)" in source
    assert "POLICY_ACTION_DOWN = 1," in source


def test_c_refuses_a_table_that_needs_more_than_features():
    policy, rows = random_case(9)
    policy.rule = replace(policy.rule, features=np.zeros_like(policy.rule.features))
    with pytest.raises(ValueError, match="acts differently on two observations"):
        policy.to_c()
    module = module_of(policy)
    assert [module["act"](row[0]) for row in rows] == [row[3] for row in rows]


def test_c_refuses_a_number_that_an_int_cannot_hold():
    with pytest.raises(ValueError, match="does not fit a C int"):
        tree_policy(Split(0, 2**31, Leaf(0), Leaf(1))).to_c()


def test_an_array_action_is_a_list_in_python():
    interface = replace(lake_interface(), action_space=Numbers((2,), "int64", (0, 0), (1, 1)))
    assert module_of(tree_policy(Leaf(2), interface))["act"](np.int64(3)) == [1, 0]
