"""Where in the environment's code a run is, and which local variables it may still read."""

from __future__ import annotations

import dis
import functools
import itertools
import os
import sys
import sysconfig
from collections.abc import Hashable, Iterator
from enum import Enum
from types import CodeType, FrameType
from typing import Any

from smpmc_gym.export.replay.script import Script

INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})

_OURS = os.path.dirname(os.path.dirname(Script.run.__code__.co_filename)) + os.sep
_OUTERMOST = Script.run.__code__
_JUMPS = frozenset(dis.hasjrel + dis.hasjabs)
_NO_WAY_ON = ("RETURN_", "RAISE_", "RERAISE", "JUMP_FORWARD", "JUMP_BACKWARD")


class Strictness(Enum):
    """What must be equal for two draws to count as the same point of a loop."""

    LOOSE = "the variables that may still be read, but for counters such as `tries += 1`"
    STRICT = "those counters too, and the variables of `for` loops"
    NEVER = "no two draws are the same"


def is_ours(code: CodeType) -> bool:
    return code.co_filename.startswith(_OURS)


@functools.lru_cache(maxsize=1024)
def has_handler(code: CodeType) -> bool:
    """From Python 3.12, comprehensions and generators have a table of exceptions too."""
    return any(step.opname == "PUSH_EXC_INFO" for step in dis.get_instructions(code))


def callers() -> Iterator[FrameType]:
    """Yield the running frames of the environment's code, from the inside out."""
    frame: FrameType | None = sys._getframe(1)
    seen: list[int] = []
    while frame is not None and (code := frame.f_code) is not _OUTERMOST:
        # A function that tries again by `return itself()` is in a loop like any other.
        is_retrying = id(code) in seen and _returns_at_once(code, frame.f_lasti)
        if not code.co_filename.startswith(_OURS) and not is_retrying:
            seen.append(id(code))
            yield frame
        frame = frame.f_back


def site() -> Hashable:
    return tuple([(id(frame.f_code), frame.f_lasti) for frame in callers()])


def in_library() -> bool:
    return next(callers()).f_code.co_filename.startswith(INSTALLED)


def may_catch() -> bool:
    """Whether the run is inside a `try` or a `with`, so that an error could steer it."""
    return any(
        frame.f_code.co_exceptiontable and _is_guarded(frame.f_code, frame.f_lasti)
        for frame in callers()
    )


@functools.lru_cache(maxsize=1024)
def _is_guarded(code: CodeType, offset: int) -> bool:
    entries = getattr(dis.Bytecode(code), "exception_entries", None)  # It is not documented.
    return has_handler(code) and (not entries or any(e.start <= offset < e.end for e in entries))


def in_while_loop() -> bool:
    """Whether the run is in a loop that no iterator bounds."""
    return any(frame.f_lasti in _while_bodies(frame.f_code) for frame in callers())


def variables(strictness: Strictness) -> list[Any]:
    found: list[Any] = []
    for frame in callers():
        values = frame.f_locals
        names = _needed(frame.f_code, frame.f_lasti, strictness)
        found += [(name, values[name]) for name in names if name in values]
    return found


@functools.lru_cache(maxsize=1024)
def _needed(code: CodeType, offset: int, strictness: Strictness) -> list[str]:
    steps = list(dis.get_instructions(code))
    here = max(i for i, step in enumerate(steps) if step.offset <= offset)
    # An error can jump from anywhere to its handler, whose reads `_live` does not see.
    names = {name for name in code.co_varnames if _live(steps, here, name)}
    names |= _read_in_handlers(steps) | _already_loaded(steps, here)
    names |= {*code.co_cellvars, *code.co_freevars, ".0"}  # A comprehension's iterator is ".0".
    if strictness is Strictness.LOOSE:
        return sorted(names - _counters(steps))
    return sorted(names | _loop_variables(steps))


def _live(steps: list[dis.Instruction], start: int, name: str) -> bool:
    """Whether some way on from `start` reads the variable before it is assigned."""
    index = {step.offset: i for i, step in enumerate(steps)}
    waiting, seen = [start], {start}
    while waiting:
        step = steps[at := waiting.pop()]
        if name in reads(step):
            return True
        if name in _writes(step):
            continue
        following = [] if step.opname.startswith(_NO_WAY_ON) else [at + 1]
        following += [index[step.argval]] if step.opcode in _JUMPS else []
        waiting += [i for i in following if i not in seen and i < len(steps)]
        seen.update(following)
    return False


def _names(step: dis.Instruction) -> tuple[str, ...]:
    if "_FAST" not in step.opname:
        return ()
    return step.argval if isinstance(step.argval, tuple) else (step.argval,)


def _writes(step: dis.Instruction) -> tuple[str, ...]:
    """From Python 3.13, one instruction may store a variable and then load another."""
    if not step.opname.startswith(("STORE_", "DELETE_")):
        return ()
    return _names(step)[:1] if "LOAD" in step.opname else _names(step)


def reads(step: dis.Instruction) -> tuple[str, ...]:
    """Return the local variables that an instruction names, but is not known to assign."""
    return tuple(name for name in _names(step) if name not in _writes(step))


def _read_in_handlers(steps: list[dis.Instruction]) -> set[str]:
    starts = [i for i, step in enumerate(steps) if step.opname == "PUSH_EXC_INFO"]
    names = {name for step in steps for name in _names(step)}
    return {name for name in names for start in starts if _live(steps, start, name)}


def _already_loaded(steps: list[dis.Instruction], here: int) -> set[str]:
    """Return the variables that the running line has read, as `x` in `x += draw()`."""
    earlier = itertools.takewhile(lambda s: line_of(s) == line_of(steps[here]), steps[here::-1])
    return {name for step in earlier if "LOAD" in step.opname for name in _names(step)}


def line_of(step: dis.Instruction) -> int | None:
    return step.positions.lineno if step.positions else None


def _counters(steps: list[dis.Instruction]) -> set[str]:
    """Return the variables that are only counted up or down, and compared with a bound."""
    counted: set[str] = set()
    read: set[str] = set()
    for at, step in enumerate(steps):
        if names := reads(step):
            uses = (s.argrepr for s in steps[at + 1 :] if not s.opname.startswith("LOAD_"))
            use = next(uses, "").removeprefix("bool(").removesuffix(")")
            if use in ("+=", "-=") and steps[at + 1].argval == 1:
                counted.update(names)
            elif use not in ("<", "<=", ">", ">="):
                read.update(names)
    return counted - read


@functools.lru_cache(maxsize=1024)
def _returns_at_once(code: CodeType, offset: int) -> bool:
    later = (step.opname for step in dis.get_instructions(code) if step.offset > offset)
    return next(later, "") == "RETURN_VALUE"


def _loop_variables(steps: list[dis.Instruction]) -> set[str]:
    pairs = itertools.pairwise(steps)
    return {name for loop, store in pairs if loop.opname == "FOR_ITER" for name in _writes(store)}


@functools.lru_cache(maxsize=1024)
def _while_bodies(code: CodeType) -> frozenset[int]:
    steps = list(dis.get_instructions(code))
    heads = {step.offset for step in steps if step.opname in ("FOR_ITER", "EXTENDED_ARG", "SEND")}
    back = [s for s in steps if s.opcode in _JUMPS and s.argval < s.offset]
    return frozenset(i for s in back if s.argval not in heads for i in range(s.argval, s.offset))
