"""The code of the manual runs, and its links lead somewhere."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def output_of(page, folder):
    (script := folder / "page.py").write_text("\n".join(blocks(page, "python")))
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p, "python")], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, tmp_path):
    output_of(page, tmp_path)


def test_the_readme_shows_what_its_code_prints(tmp_path):
    assert output_of(PAGES[0], tmp_path) == blocks(PAGES[0], "text")[0]


def test_the_demo_prints_its_proof(capsys):
    runpy.run_path(str(ROOT / "examples" / "lake.py"), run_name="__main__")
    assert "it is worth 0.457263" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
