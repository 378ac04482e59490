"""The code of the manual runs, and its links lead somewhere."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from smpmc_gym.cli.parser import make_parser
from tests.released.surface import command_facts

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_OUTPUT = [ROOT / "README.md", ROOT / "docs" / "robot.md", ROOT / "docs" / "research.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def output_of(page, folder):
    (script := folder / "page.py").write_text("\n".join(blocks(page, "python")))
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p not in WITH_OUTPUT], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, tmp_path):
    output_of(page, tmp_path)


@pytest.mark.parametrize("page", WITH_OUTPUT, ids=lambda page: page.name)
def test_a_page_shows_what_its_code_prints(page, tmp_path):
    assert output_of(page, tmp_path) == "".join(blocks(page, "text"))


def test_the_demo_prints_its_proof(capsys):
    runpy.run_path(str(ROOT / "examples" / "lake.py"), run_name="__main__")
    assert "it is worth 0.457263" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text())
    assert [(to, at) for to, at in links if at not in anchors(page.parent / (to or page))] == []


def test_the_paths_of_the_architecture_exist():
    text = (ROOT / "docs" / "architecture.md").read_text()
    paths = {path.removeprefix("../") for path in re.findall(r"`([\w./]+(?:\.py|/))`", text)}
    files = [
        path for top in ("smpmc_gym", "tests", "benchmarks") for path in (ROOT / top).rglob("*")
    ]
    assert [path for path in paths if not any(file.match(path) for file in files)] == []


def test_the_manual_names_every_flag():
    flags = set(re.findall(r"--[a-z-]+", str(command_facts("smpmc-gym", make_parser()))))
    named = set(re.findall(r"--[a-z-]+", (ROOT / "docs" / "command-line.md").read_text()))
    assert "--confidence" in flags
    assert flags - named == set()
