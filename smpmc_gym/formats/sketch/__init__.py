"""Read a PAYNT project as a colored MDP.

The reading runs in a process of its own. Storm's model builder cannot be interrupted, and PAYNT
prints to standard output, keeps process-wide settings and sometimes exits: none of that may reach
the caller.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from smpmc_gym._deadline import Deadline
from smpmc_gym._text import read_text
from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.data import MODEL, PROPERTY, RESULT, Sketch


def read_sketch(folder: Path, deadline: Deadline, meanwhile: Callable[[], None]) -> Sketch:
    if not folder.is_dir():
        raise SketchError(f"{folder} is no folder. Name the one that holds {MODEL} and {PROPERTY}.")
    with tempfile.TemporaryDirectory(prefix="smpmc-gym-") as name:
        scratch = Path(name)
        for file in (MODEL, PROPERTY):
            (scratch / file).write_text(read_file(folder / file), encoding="utf-8")
        status = _run_reader(scratch, deadline, meanwhile)
        if status == 0 and (scratch / RESULT).exists():
            with (scratch / RESULT).open("rb") as stream:
                result = pickle.load(stream)  # Our own process wrote it, in a private folder.
        else:
            lines = (scratch / "log").read_text(errors="replace").strip().splitlines()
            result = f"{MODEL}: the parser stopped with status {status}. {' '.join(lines[-1:])}"
    if isinstance(result, str):
        raise SketchError(f"{folder}{os.sep}{result}")
    return result


def read_file(path: Path) -> str:
    try:
        return read_text(path)
    except OSError as error:
        raise SketchError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise SketchError(str(error)) from None


def _run_reader(scratch: Path, deadline: Deadline, meanwhile: Callable[[], None]) -> int:
    command = [sys.executable, "-m", "smpmc_gym.formats.sketch.reader"]
    paths = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    environment = os.environ | {"PYTHONPATH": paths, "PYTHONUTF8": "1"}
    with (scratch / "log").open("wb") as log:
        process = subprocess.Popen(
            command, cwd=scratch, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        try:
            meanwhile()
            while True:
                try:
                    return process.wait(0.05)
                except subprocess.TimeoutExpired:
                    deadline.check()
        finally:
            process.kill()
            process.wait()
