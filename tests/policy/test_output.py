import errno
import os
import subprocess
import sys

import pytest

from smpmc_gym.model.tree import Leaf
from smpmc_gym.policy.extras import require
from smpmc_gym.policy.output import check_writable, write_text
from tests.policy.random_policies import tree_policy


@pytest.fixture
def old(tmp_path):
    (path := tmp_path / "policy.json").write_text("old")
    return path


def test_a_full_disk_leaves_the_old_file_whole(old, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"Cannot write .*policy\.json: No space"):
        tree_policy(Leaf(0)).save(old)
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]


def test_a_crash_leaves_the_old_file_whole(old):
    script = (
        "import os, sys; from smpmc_gym.policy.output import write_text; "
        "os.fsync = lambda _: os._exit(9); write_text(sys.argv[1], 'new')"
    )
    assert subprocess.run([sys.executable, "-c", script, old]).returncode == 9
    assert old.read_text() == "old"


def test_writing_keeps_a_link_and_the_permissions(old):
    old.chmod(0o600)
    (link := old.with_name("link")).symlink_to(old)
    write_text(link, "new")
    assert link.is_symlink() and old.read_text() == "new" and old.stat().st_mode & 0o777 == 0o600


def test_the_check_changes_nothing(old):
    check_writable(old)
    check_writable(old.with_name("new.json"))
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "message"), [("missing/a.json", "does not exist"), (".", "folder"), ("a/", "folder")]
)
def test_the_check_names_the_cause(tmp_path, name, message):
    with pytest.raises(OSError, match=message):
        check_writable(f"{tmp_path}/{name}")


def test_a_path_must_be_one():
    with pytest.raises(TypeError, match="path must be"):
        check_writable(3)


@pytest.mark.parametrize(("extra", "module"), [("plot", "matplotlib"), ("rl", "stable_baselines3")])
def test_a_missing_extra_names_its_install_command(extra, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "smpmc-gym\[{extra}\]"'):
        require(extra)
