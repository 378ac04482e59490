"""A program that was written against a release keeps working. Never edit a release's pin."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import smpmc_gym as sg
from tests.released.surface import broken, signature_facts, surface

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def facts():
    return surface()


@pytest.mark.parametrize("release", ["84abf9e", "fc724b8"])
def test_the_interface_of_a_release_still_holds(release, facts):
    assert broken(json.loads((HERE / "released" / f"{release}.json").read_text()), facts) == []


@pytest.mark.parametrize(
    ("later", "is_compatible"),
    [
        (lambda a, b=1, *, c=2, d=3: None, True),
        (lambda a, b=1, c=2, d=3: None, True),
        (lambda a=0, b=1, *, c=2: None, True),
        (lambda a, b, *, c=2: None, False),
        (lambda a, b=1: None, False),
        (lambda a, b=0, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
        (lambda a, d=3, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
        (lambda x, b=1, *, c=2: None, False),
    ],
)
def test_a_pin_allows_additions_and_nothing_else(later, is_compatible):
    pinned = {"f": signature_facts(lambda a, b=1, *, c=2: None)}
    assert (not broken(pinned, {"f": signature_facts(later), "g": []})) == is_compatible
    assert broken(pinned, {}) == ["f"]


def test_the_manual_lists_every_public_name():
    listed = re.findall(r"`(\w+)`", (HERE.parent / "docs" / "interface.md").read_text())
    assert set(sg.__all__) - set(listed) == set()


def test_importing_a_subpackage_hides_no_function_and_loads_no_solver():
    code = (
        "import sys, smpmc_gym.evaluation.rollouts; from smpmc_gym import *; "
        "print(callable(evaluate), {'z3', 'stormpy', 'paynt', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True set()\n"
