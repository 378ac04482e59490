import json
import math
import subprocess
import sys
from functools import partial
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.model.tree import Leaf
from tests.policy.random_policies import (
    HOSTILE,
    assert_acts_as_expected,
    certificate,
    random_case,
    tree_policy,
)

# Files that users hold look like these. Never change them: a new format gets a new folder.
VERSION_1 = Path(__file__).parents[1] / "version_1"
SAVED = json.loads((VERSION_1 / "expected.json").read_text())
VERSION_2 = VERSION_1.with_name("version_2")
SAVED_2 = json.loads((VERSION_2 / "expected.json").read_text())
# The release fc724b8 synthesized and saved these, and recorded each before it went to its file.
RECORDED_2 = json.loads((VERSION_2 / "recorded.json").read_text())
# The proofs among these were synthesized. The sampled claims are made up, to fill each field.
VERSION_3 = VERSION_1.with_name("version_3")
RECORDED_3 = json.loads((VERSION_3 / "recorded.json").read_text())
RECORDED = {VERSION_2 / f"{name}.json": recorded for name, recorded in RECORDED_2.items()}
RECORDED |= {VERSION_3 / f"{name}.json": recorded for name, recorded in RECORDED_3.items()}
SAMPLED_FUNCTION = VERSION_3 / "sampled_own_features_cost.json"
each_file = partial(pytest.mark.parametrize, "file", ids=lambda file: file.stem)

pytestmark = pytest.mark.filterwarnings("ignore:The table has no entry")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ma politique pr\u00e9f\u00e9r\u00e9e.json"


@pytest.mark.parametrize("seed", range(24))
def test_a_loaded_policy_is_the_saved_one(seed, path):
    policy, rows = random_case(seed)
    policy.save(path)
    loaded = sg.load(str(path))
    assert_acts_as_expected(loaded, rows)
    assert (loaded.certificate, loaded.objective) == (policy.certificate, policy.objective)
    assert (str(loaded), loaded.to_c()) == (str(policy), policy.to_c())


def test_infinities_and_the_types_of_parameters_survive(path):
    variant = {"cell": (1, 2), "rows": ["SF"], "pay": {0: math.inf, "tuple": None}, "on": True}
    tree_policy(Leaf(0), proved=certificate(-math.inf, variant)).save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = sg.load(path).certificate
    assert loaded.value == loaded.values[variant] == -math.inf
    assert loaded.worst_variant.params == variant


def test_a_users_features_are_saved_as_a_table_and_load_restores_the_rest(path):
    def features(cell):
        return {"is_left": cell % 2 == 0}

    family = sg.EnvFamily("FrozenLake-v1", desc=["SH", "FG", "HH", "FF"], is_slippery=False)
    sg.synthesize(family, features=features, max_nodes=1).save(path)
    with pytest.raises(ValueError, match=r"load\(path, features=...\)"):
        sg.load(path)(7)
    assert sg.load(path, features=features)(7) == sg.load(path)(0)
    with pytest.raises(ValueError, match="not the function that the policy was made with"):
        sg.load(path, features=lambda cell: {"is_left": cell})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_loads_as_editors_save_it(encoding, path):
    policy, rows = random_case(4)
    policy.save(path)
    text = json.dumps(json.loads(path.read_text()), indent="\t", sort_keys=True, ensure_ascii=False)
    path.write_bytes(("\n" + text + "\n").replace("\n", "  \r\n\r\n").encode(encoding))
    assert_acts_as_expected(sg.load(path), rows)
    assert sg.load(path).feature_names == policy.feature_names


@pytest.mark.parametrize("name", SAVED)
def test_version_1_opens_and_acts_as_it_did(name):
    policy, expected = sg.load(VERSION_1 / f"{name}.json"), SAVED[name]
    assert [int(policy(observation)) for observation in expected["observations"]] == expected[
        "actions"
    ]
    assert policy.certificate.value == pytest.approx(expected["value"])
    assert list(policy.feature_names) == expected["feature_names"]


@pytest.mark.parametrize("name", SAVED)
def test_an_old_file_is_saved_as_it_was_but_for_its_version_and_checksum(name, path):
    sg.load(VERSION_1 / f"{name}.json").save(path)
    old, new = (json.loads(file.read_text()) for file in (VERSION_1 / f"{name}.json", path))
    assert new == old | {"version": 3, "checksum": new["checksum"]}


@pytest.mark.parametrize("name", SAVED_2)
def test_version_2_opens_and_acts_as_it_did(name):
    policy, expected = sg.load(VERSION_2 / f"{name}.json"), SAVED_2[name]
    assert [int(policy(seen)) for seen in expected["observations"]] == expected["actions"]
    found = vars(policy.certificate) | {"notes": policy.notes, "features": policy.feature_names}
    assert json.loads(json.dumps({key: found[key] for key in expected["has"]})) == expected["has"]


@each_file(RECORDED)
def test_versions_2_and_3_open_whole(file, path):
    recorded, policy = RECORDED[file], sg.load(file)
    policy.save(path)
    for loaded in (policy, sg.load(path)):
        for part, holder in (("policy", loaded), ("certificate", loaded.certificate)):
            assert {key: repr(getattr(holder, key)) for key in recorded[part]} == recorded[part]
        assert str(loaded).splitlines() == recorded["printed"]


@each_file([file for file in RECORDED if file != SAMPLED_FUNCTION])
def test_a_file_and_its_generated_python_play_the_recorded_episodes(file):
    policy = sg.load(file)
    exec(policy.to_python(), module := {})
    for reset, act in ((policy.reset, policy), (module["reset"], module["act"])):
        for episode in RECORDED[file]["episodes"]:
            reset()
            assert [[seen, np.asarray(act(seen)).tolist()] for seen, _ in episode] == episode


def test_version_3_takes_a_function_of_real_numbers_back():
    policy = sg.load(SAMPLED_FUNCTION, lambda o: {"lean": o[2] + 0.3 * o[3], "spin": o[3]})
    (episode,) = RECORDED[SAMPLED_FUNCTION]["episodes"]
    assert [[seen, policy(seen)] for seen, _ in episode] == episode


def test_version_2_takes_its_feature_function_back():
    def features(cell):
        return {"is_low": cell >= 8, "col": cell % 4}

    file = VERSION_2 / "own_features_reach_mean.json"
    assert list(map(sg.load(file, features), range(16))) == list(map(sg.load(file), range(16)))
    with pytest.raises(ValueError, match="not the function"):
        sg.load(file, lambda cell: features(cell + 1))


@pytest.mark.parametrize(
    ("claim", "words"),
    [
        ({"over": "mean"}, "On average over the variants"),
        ({"constraints": (0.01, -math.inf)}, "side condition number 2, with the value -inf"),
        ({"ranges": {"success_rate": (0.2, 1)}}, "every success_rate from 0.2 to 1,"),
        ({"reset_options": ("success_rate",)}, "In every variant"),
        ({"over": "regret"}, "is at most 0.5 from that of the oracle"),
        ({"audited": 1}, "All of the model&#x27;s branches were played"),
        ({"audited": 0.99999}, "99.9% of the model"),
        ({"confidence": 0.95, "episodes": 2000, "estimate": 0.6}, "With 95% confidence"),
    ],
)
def test_a_claim_is_saved_and_cannot_be_edited_out(claim, words, path):
    policy = tree_policy(Leaf(0), proved=certificate(**claim))
    policy.save(path)
    assert sg.load(path).certificate == policy.certificate
    assert words in sg.load(path)._repr_html_()
    document = json.loads(path.read_text())
    del document["certificate"][next(iter(claim))]
    path.write_text(json.dumps(document))
    with pytest.raises(sg.PolicyFileError, match="checksum"):
        sg.load(path)


def test_side_conditions_that_need_no_function_come_back(path):
    plain = sg.AtLeast(sg.Return(0.9, horizon=7, worst=-3), 0.25, over="mean")
    policy = tree_policy(Leaf(0), objective=sg.Cost(len, worst=40))
    policy.side_conditions = (sg.AtMost(sg.Reach(len), 0.1), plain)
    policy.save(path)
    loaded = sg.load(path)
    assert loaded.side_conditions == (plain,)
    assert (loaded.side_conditions[0].objective.worst, loaded.objective.worst) == (-3, 40)


def test_a_file_records_the_call(path):
    family = sg.EnvFamily("FrozenLake-v1", desc=["SG"], vary={"is_slippery": [False, True]})
    rules = iter([sg.Forbid("UP", where=lambda features: True)])
    sg.synthesize(family, sg.Reach(lambda s: s.reward), constraints=rules, seed=3).save(path)
    loaded = sg.load(path)
    assert loaded.made_by == metadata.version("smpmc-gym") and "0x" not in str(loaded.arguments)
    assert loaded.arguments["family"] == {"env": "FrozenLake-v1", "vary": ["is_slippery"]}
    assert loaded.arguments["constraints"][0].startswith("Forbid(")
    expected = {"objective": "Reach(<lambda>)", "max_nodes": None, "seed": 3, "time_limit": 30}
    assert expected.items() <= loaded.arguments.items()


def test_notes_are_saved_and_stay_text(path):
    policy = tree_policy(Leaf(0))
    policy.notes = HOSTILE
    policy.save(path)
    loaded = sg.load(path)
    assert loaded.notes == HOSTILE and "<script" not in loaded._repr_html_()
    assert loaded.to_c().count("*/") == tree_policy(Leaf(0)).to_c().count("*/")
    exec(loaded.to_python(), module := {})
    assert module["act"](0) == 0


def test_loading_and_running_imports_no_solver():
    script = """
import sys, smpmc_gym as sg
policy = sg.load(sys.argv[1])
policy(0), policy.predict([0, 1]), str(policy), policy.to_c(), policy.to_python()
print(*{"z3", "stormpy", "paynt", "numba", "matplotlib", "torch"} & set(sys.modules))
"""
    command = [sys.executable, "-c", script, VERSION_1 / "tree.json"]
    assert subprocess.check_output(command, text=True) == "\n"
