"""Write users' output files whole, or not at all."""

from __future__ import annotations

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: object) -> Path:
    """Check a `path` argument, and expand `~`."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name or a pathlib.Path, not {path!r:.80}.")
    if not os.fspath(path):
        raise ValueError("path is empty. Pass the name of a file.")
    return Path(path).expanduser()


def check_writable(path: PathLike) -> None:
    """Raise the `OSError` that writing would, and change nothing. Call it before long work."""
    with _naming(path):
        if not _is_stream(as_path(path)):
            draft = _draft_of(_target(path))
            draft.touch(exist_ok=False)
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8, as `write_bytes` does."""
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_bytes(path: PathLike, data: bytes) -> None:
    """Replace the file in one step, so that a full disk or a crash leaves the old one whole."""
    with _naming(path):
        if _is_stream(as_path(path)):
            as_path(path).write_bytes(data)
        else:
            _replace(_target(path), data)


def _replace(target: Path, data: bytes) -> None:
    draft = _draft_of(target)
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Return whether this is a pipe or a device, which must be written to and not replaced."""
    return path.is_fifo() or path.is_char_device()


def _target(path: PathLike) -> Path:
    """Follow links, so that a link stays one."""
    target = Path(os.path.realpath(as_path(path)))
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise OSError(errno.EISDIR, "it is a folder, so add a file name")
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, f"its folder {target.parent} does not exist")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    return target


def _draft_of(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.tmp")


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Name the user's file in an error, rather than the draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror or error}") from None
