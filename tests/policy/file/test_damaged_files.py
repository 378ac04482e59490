import json
import pickle
import random
import subprocess
import sys

import pytest

import smpmc_gym as sg
from smpmc_gym.model.tree import Leaf, Split
from smpmc_gym.policy.file.document import MAX_BYTES, MAX_VALUES
from tests.policy.random_policies import random_case, tree_policy

ODD_VALUES = [None, True, -1, 0, 1, 2**63, 10**400, 0.5, 1e308, "", "inf", [], [[]], {}, {"a": 1}]


@pytest.fixture
def path(tmp_path):
    tree_policy(Split(0, 1, Split(1, 1, Leaf(0), Leaf(1)), Leaf(2))).save(tmp_path / "p.json")
    return tmp_path / "p.json"


def places(value):
    """Yield every container with each of its keys. Of a long list, the first few."""
    for key in value if isinstance(value, dict) else range(min(len(value), 3)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (["version"], 4, "format version 4.*Upgrade"),
        (["version"], 2, "checksum"),
        (["version"], "1", "version must be a whole number"),
        (["format"], "other", "not a policy file"),
        (["memory"], 0, "memory must be a whole number from 1"),
        (["memory"], 10**9, "memory must be a whole number from 1"),
        (["tree"], [], "tree must have from 1 to"),
        (["table"], {}, "either a tree or a table"),
        (["tree", 1, "left"], 0, "cycle"),
        (["tree", 1, "left"], 1, "cycle"),
        (["tree", 1, "left"], 4, "shared branch"),
        (["tree", 0, "right"], 5, "does not exist"),
        (["tree", 0, "right"], -1, "does not exist"),
        (["tree", 1], {"action": 0, "next_memory": 0}, "not a branch"),
        (["tree", 0, "feature"], 3, r"tree\[0\].feature must be a whole number from 0 to 2"),
        (["tree", 2, "action"], 4, r"tree\[2\].action must be a whole number from 0 to 3"),
        (["tree", 2, "next_memory"], 1, "next_memory must be"),
        (["tree", 2, "action"], 3, "checksum"),
        (["certificate", "value"], 0.9, "checksum"),
        (["certificate", "confidence"], 0.9, "checksum"),
        (["certificate", "confidence"], 95, "confidence must be between 0 and 1"),
        (["certificate", "values"], [], "checksum"),
        (["objective", "horizon"], 5, "checksum"),
        (["interface", "features", 0, "divisor"], 5, "checksum"),
        (["interface", "features", 0, "name"], "x", "checksum"),
        (["interface", "observation_space", "high"], [99], "checksum"),
        (["arguments"], {"seed": 1}, "checksum"),
        (["tree", 0, "sides"], [["a"], ["b"]], "checksum"),
        (["tree", 0, "sides"], [[], []], "two lists with some name"),
        (["certificate", "value"], float("nan"), "NaN"),
        (["certificate", "optimal"], 1, "true or false"),
        (["objective", "discount"], 2, "discount"),
        (["interface", "action_names"], ["long" * 2**20] * 4, "interface is larger than 4 MiB"),
        (["interface", "action_space", "high"], [2**62], "one name for each action"),
        (["certificate", "values"], [0] * 100_001, "from 0 to 100,000 entries"),
        (["tree"], [0] * 200_001, "from 1 to 200,000 entries"),
    ],
)
def test_a_wrong_entry_is_named(path, keys, value, message):
    document = container = json.loads(path.read_text())
    for key in keys[:-1]:
        container = container[key]
    container[keys[-1]] = value
    path.write_text(json.dumps(document))
    with pytest.raises(sg.PolicyFileError, match=message):
        sg.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"[1, 2]", "not a policy file"),
        (b'{"a": 1, "a": 2}', "twice"),
        (b'{"a": "caf\xe9"}', "line 1.*UTF-8"),
        (pickle.dumps({}), "pickle"),
        (b"9" * 5000, "Cannot load"),
    ],
)
def test_another_kind_of_file_is_named(path, content, message):
    path.write_bytes(content)
    with pytest.raises(sg.PolicyFileError, match=message):
        sg.load(path)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(sg.PolicyFileError, match=r"absent\.json: No such file"):
        sg.load(tmp_path / "absent.json")
    with pytest.raises(sg.PolicyFileError, match="directory"):
        sg.load(tmp_path)


def test_a_file_that_is_cut_off_anywhere_is_refused(path):
    whole = path.read_bytes().rstrip()
    for length in range(1, len(whole), 3):
        path.write_bytes(whole[:length])
        with pytest.raises(sg.PolicyFileError, match="cut off"):
            sg.load(path)


def test_a_tree_that_would_not_load_is_not_saved(path):
    before, root = path.read_text(), Leaf(0)
    for _ in range(1001):
        root = Split(0, 0, Leaf(1), root)
    with pytest.raises(sg.PolicyFileError, match="over 1,000 tests deep"):
        tree_policy(root).save(path)
    assert path.read_text() == before


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_huge_files_are_refused_under_a_memory_cap(tmp_path):
    contents = {
        "larger than 64 MiB": b" " * (MAX_BYTES + 1),
        "values and brackets": b"[" + b"{}," * MAX_VALUES + b"0]",
        "levels deep": b"[" * 1_000_000,
        "cut off": b'"' + b'\\"' * 5_000_000,
    }
    for index, content in enumerate(contents.values()):
        (tmp_path / str(index)).write_bytes(content)
    script = """
import resource, sys
from smpmc_gym import PolicyFileError, load
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for name in "0123":
    try:
        load(f"{sys.argv[1]}/{name}")
    except PolicyFileError as error:
        print(error)
"""
    lines = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True)
    assert all(cause in line for cause, line in zip(contents, lines.splitlines(), strict=True))


def assert_refused_or_usable(path, rows):
    try:
        policy = sg.load(path)
    except sg.PolicyFileError:
        return 1
    assert str(policy) and policy._repr_html_()
    compile(policy.to_python(), "policy.py", "exec")
    for observation, *_ in rows[::5]:
        try:
            assert policy(observation) in policy.interface.actions
        except ValueError as error:
            assert "observation" in str(error)
    return 0


@pytest.mark.filterwarnings("ignore:The table has no entry")
@pytest.mark.parametrize("seed", range(6))
def test_fuzzed_files_are_refused_or_usable(seed, path):
    chance, (policy, rows) = random.Random(seed), random_case(seed)
    policy.save(path)
    whole, refused = path.read_bytes(), 0
    for _ in range(250):
        document = json.loads(whole)
        container, key = chance.choice(list(places(document)))
        if chance.random() < 0.15:
            del container[key]
        else:
            container[key] = chance.choice(ODD_VALUES)
        path.write_text(json.dumps(document))
        refused += assert_refused_or_usable(path, rows)
    for _ in range(50):
        at = chance.randrange(len(whole))
        path.write_bytes(whole[:at] + chance.randbytes(1) + whole[at + 1 :])
        refused += assert_refused_or_usable(path, rows)
    assert refused > 150
