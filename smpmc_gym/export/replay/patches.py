"""The one way in which export changes what is not its own, and the context that changes it back.

Export replaces the code of the user's functions, the generators of the user's objects, and
functions of `random` and NumPy. Each replacement is a patch in some `Patches`, whose owner takes it
out as soon as it can. `patching` is the context around all of that: it keeps other threads' exports
away, and on any exit takes out whatever is still in.

Patched code finds its helpers among its own constants, so neither `builtins` nor the user's modules
ever get a new name, and a closure that outlives the export still runs.
"""

from __future__ import annotations

import dis
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from types import CodeType
from typing import Any, NamedTuple, Self

from smpmc_gym._deadline import Deadline

_POLL_SECONDS = 0.05


class _Patch(NamedTuple):
    original: Any
    replacement: Any
    write: Callable[[Any], None]


class Patches:
    """Some replacements, which are taken out and put in again together. A `with` takes them out."""

    def __init__(self) -> None:
        self.are_in = True
        self._patches: list[_Patch] = []
        self._n_in = 0
        """So many of the first patches are in. An interrupted `take_out` goes on from there."""

    def add(self, original: Any, replacement: Any, write: Callable[[Any], None]) -> None:
        """Put `replacement` in. `write` stores a value in the place where `original` is."""
        self._patches.append(_Patch(original, replacement, write))
        self.put_in()

    def set(self, owner: object, name: str, replacement: Any) -> None:
        """Replace an attribute, such as a function's `__code__`."""
        self.add(getattr(owner, name), replacement, functools.partial(setattr, owner, name))

    def put_in(self) -> None:
        """Write each replacement that is not in."""
        if not self._n_in:
            _context.patches[self] = None
        self.are_in = True
        for patch in self._patches[self._n_in :]:
            self._n_in += 1  # First, so that no interrupt comes between a write and its record.
            patch.write(patch.replacement)

    def take_out(self) -> None:
        """Write the originals back, the latest first. One that fails does not stop the others."""
        failure: BaseException | None = None
        while self._n_in:
            patch = self._patches[self._n_in - 1]
            try:
                patch.write(patch.original)
            except Exception as error:
                failure = failure or error
            self._n_in -= 1
        self.are_in = False
        _context.patches.pop(self, None)
        if failure is not None:
            raise failure

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.take_out()


class SharedPatches:
    """Patches that are in for as long as any thread needs them, with no taking of turns."""

    def __init__(self, fill: Callable[[Patches], None]) -> None:
        self._fill, self._patches = fill, Patches()
        self._holders, self._lock = 0, threading.Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep them in."""
        with self._lock:
            if not self._holders:
                self._patches = Patches()
                self._fill(self._patches)
                _context.patches.pop(self._patches, None)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._patches.take_out()


class _Context(threading.local):
    def __init__(self) -> None:
        self.patches: dict[Patches, None] = {}
        """All that this thread has put in within its innermost `patching`, in order."""


_context = _Context()
_lock = threading.RLock()


@contextmanager
def patching(deadline: Deadline) -> Iterator[None]:
    """Wait for other threads' exports, and in the end take out all that this thread has put in.

    Exports take turns, since environments may share class attributes and module variables.
    """
    lock, outer = _lock, _context.patches
    while not lock.acquire(timeout=_POLL_SECONDS):
        deadline.check()
    try:
        _context.patches = {}
        yield
    finally:
        try:
            _take_all_out()
        finally:
            _context.patches = outer
            lock.release()


def keep_until_the_end(context: AbstractContextManager[object]) -> None:
    """Enter a context now, and leave it with the innermost `patching`."""
    stack = ExitStack()
    stack.enter_context(context)
    Patches().add(True, False, lambda is_over: stack.close() if is_over else None)


def _take_all_out() -> None:
    """Take out all of this context's patches, the latest first, and only then raise a mishap."""
    mishap: BaseException | None = None
    while _context.patches:
        try:
            next(reversed(_context.patches)).take_out()
        except (KeyboardInterrupt, Exception) as error:
            mishap = mishap or error
    if mishap is not None:
        raise mishap


def _new_lock() -> None:
    """Give a forked worker a lock of its own: the thread that holds its parent's is not there."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


class GlobalUse(NamedTuple):
    """One place where code loads a global or built-in name."""

    name: str
    is_called: bool
    """As `len` in `len(x)`."""
    is_owner: bool
    """As `np` in `np.array`."""


def with_globals_replaced(code: CodeType, replacement: Callable[[GlobalUse], object]) -> CodeType:
    """Return code that loads a constant wherever `replacement` gives one in place of None.

    The load of a global is followed by room for a cache, in which that of a constant fits. So no
    instruction moves, and the jumps and the tables of lines and exceptions stay right.
    """
    body = bytearray(code.co_code)
    constants = [
        with_globals_replaced(c, replacement) if type(c) is CodeType else c for c in code.co_consts
    ]
    steps = list(dis.get_instructions(code))
    ends = {step.offset: after.offset for step, after in itertools.pairwise(steps)}
    steps = [step for step in steps if step.opname != "EXTENDED_ARG"]
    for before, step, after in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname != "LOAD_GLOBAL" or step.arg is None:
            continue
        starts_call = bool(step.arg & 1)
        is_owner = after.opname in ("LOAD_ATTR", "LOAD_METHOD")
        value = replacement(GlobalUse(step.argval, starts_call and not is_owner, is_owner))
        if value is not None:
            start, end = ends[before.offset], ends[step.offset]
            load = _load_of_constant(len(constants), starts_call)
            body[start:end] = load + _instruction("NOP") * ((end - start - len(load)) // 2)
            constants.append(value)
    return code.replace(co_code=bytes(body), co_consts=tuple(constants))


def _load_of_constant(index: int, starts_call: bool) -> bytes:
    high, low = divmod(index, 256)
    load = _instruction("EXTENDED_ARG", high) * bool(high) + _instruction("LOAD_CONST", low)
    null = _instruction("PUSH_NULL") * starts_call
    return load + null if sys.version_info >= (3, 13) else null + load


def _instruction(name: str, argument: int = 0) -> bytes:
    return bytes([dis.opmap[name], argument])
