"""The public names and signatures. `interface.txt` may only gain names and optional arguments."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import smpmc_gym as sg

HERE = Path(__file__).parent


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def public_lines():
    for name in sg.__all__:
        public = getattr(sg, name)
        if inspect.isclass(public) and issubclass(public, Exception):
            yield f"{name}: {public.__base__.__name__}"
            continue
        is_made_by_us = name in ("Policy", "Variant")
        yield name if is_made_by_us else name + signature(public)
        for member, value in vars(public).items() if inspect.isclass(public) else ():
            if not member.startswith("_") and (
                inspect.isfunction(value) or type(value) is property
            ):
                yield f"{name}.{member}{'' if type(value) is property else signature(value)}"


def test_the_public_names_and_signatures_are_as_pinned():
    assert list(public_lines()) == (HERE / "interface.txt").read_text().splitlines()


def test_the_manual_lists_every_public_name():
    listed = re.findall(r"`(\w+)`", (HERE.parent / "docs" / "interface.md").read_text())
    assert set(sg.__all__) - set(listed) == set()


def test_importing_a_subpackage_hides_no_function_and_loads_no_solver():
    code = (
        "import sys, smpmc_gym.evaluation.rollouts; from smpmc_gym import *; "
        "print(callable(evaluate), {'z3', 'stormpy', 'paynt', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True set()\n"
