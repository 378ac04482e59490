"""Look at the running frames of the environment's code, and trace them."""

from __future__ import annotations

import bisect
import dis
import functools
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any, TypeAlias, TypeVar

from smpmc_gym.envs.user_code import INSTALLED
from smpmc_gym.export.replay.script import Script

T = TypeVar("T")
Tracer: TypeAlias = Callable[[FrameType, Any, Any], Any]
"""A function as `sys.settrace` takes it."""

_OURS = os.path.dirname(os.path.dirname(Script.run.__code__.co_filename)) + os.sep
OUTERMOST = Script.run.__code__
"""The frames of a run are those inside one of this code."""


def is_ours(code: CodeType) -> bool:
    """Whether some code is export's own."""
    return code.co_filename.startswith(_OURS)


def instructions(code: CodeType) -> list[dis.Instruction]:
    """Return the instructions of some code. Do not change the list."""
    return _instructions(code, code.co_linetable)


@functools.lru_cache(maxsize=256)
def _instructions(code: CodeType, lines: bytes) -> list[dis.Instruction]:
    """`lines` tells apart code objects that Python takes for equal."""
    with untraced():
        return list(dis.get_instructions(code))


@functools.lru_cache(maxsize=1024)
def has_handler(code: CodeType) -> bool:
    """Whether code has a `try` or a `with`. From 3.12, a table of exceptions is no sign of one."""
    return any(step.opname == "PUSH_EXC_INFO" for step in instructions(code))


def callers() -> Iterator[FrameType]:
    """Yield the running frames of the environment's code, from the inside out."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and (code := frame.f_code) is not OUTERMOST:
        if not code.co_filename.startswith(_OURS):
            yield frame
        frame = frame.f_back


def in_library() -> bool:
    """Whether the innermost code that is not ours is installed, rather than the user's."""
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


def offset_of(frame: FrameType) -> int:
    """Return the offset of the running instruction. In a call, `f_lasti` may point past it."""
    offsets = _offsets(frame.f_code)
    return offsets[bisect.bisect_right(offsets, frame.f_lasti) - 1]


@functools.lru_cache(maxsize=1024)
def _offsets(code: CodeType) -> list[int]:
    return [step.offset for step in instructions(code)]


def keeps_answer() -> bool:
    """Whether the environment's code is in a comparison whose result is not just branched on."""
    caller = next(callers(), None)
    return caller is not None and _keeps_answer(caller.f_code, offset_of(caller))


@functools.lru_cache(maxsize=1024)
def _keeps_answer(code: CodeType, offset: int) -> bool:
    steps = [step for step in instructions(code) if step.opname != "EXTENDED_ARG"]
    here = max(i for i, step in enumerate(steps) if step.offset <= offset)
    return steps[here].opname == "COMPARE_OP" and not steps[here + 1].opname.startswith("POP_JUMP")


def traced(function: Callable[[], T], enter: Tracer) -> T:
    """Call `function` under a tracer, beside that of an enclosing `traced` call."""
    outer = sys.gettrace()
    trace_too(enter)
    try:
        return function()
    finally:
        sys.settrace(outer)


@contextmanager
def untraced() -> Iterator[None]:
    """Stop export's own tracing, for long work on real values."""
    tracer = sys.gettrace()
    sys.settrace(None if _is_our_tracer(tracer) else tracer)
    try:
        yield
    finally:
        sys.settrace(tracer)


def _is_our_tracer(tracer: object) -> bool:
    return (code := getattr(tracer, "__code__", None)) is not None and is_ours(code)


def trace_too(enter: Tracer) -> None:
    """Set a tracer, beside any other of export's. The caller puts the old one back."""
    outer = sys.gettrace()
    sys.settrace(_both(outer, enter) if outer and _is_our_tracer(outer) else enter)


def _both(first: Tracer, second: Tracer) -> Tracer:
    def trace(frame: FrameType, event: str, details: Any) -> Tracer | None:
        # The outer one may assign variables. Reading `f_locals` after that would undo it.
        other = second(frame, event, details)
        one = first(frame, event, details)
        if one is None or other is None:
            return one or other
        frame.f_trace_lines = True
        return _both(one, other)

    return trace
