"""The package stays easy to find one's way in."""

import ast
from collections import Counter
from pathlib import Path

FILES = sorted((Path(__file__).parents[1] / "smpmc_gym").rglob("*.py"))
MODULES = {file: ast.parse(file.read_text()) for file in FILES}


def test_no_folder_has_over_sixteen_files():
    assert [name for name, n in Counter(file.parent for file in FILES).items() if n > 16] == []


def test_no_two_public_classes_share_a_name():
    nodes = [node for module in MODULES.values() for node in module.body]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, n in names.items() if n > 1 and not name.startswith("_")] == []


def test_each_module_says_its_job():
    assert [file for file, module in MODULES.items() if not ast.get_docstring(module)] == []
