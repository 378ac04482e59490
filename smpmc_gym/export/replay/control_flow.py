"""Read a function's bytecode for its loops, and for the variables that it may still read.

A loop is the span of a backward jump. A variable is live at its head if some way on from there
reads it before assigning it, which a search over the jumps decides. `loops.py` compares only those.
"""

from __future__ import annotations

import dis
import functools
import inspect
from dataclasses import dataclass
from enum import Enum
from types import CodeType

Instructions = list[dis.Instruction]

_JUMPS = frozenset(dis.hasjrel + dis.hasjabs)
_NO_WAY_ON = ("RETURN_", "RAISE_", "RERAISE", "JUMP_FORWARD", "JUMP_BACKWARD")
_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_BUILDS_A_VALUE = ("LOAD_", "PUSH_NULL", "BINARY_", "PRECALL", "CALL", "EXTENDED_ARG", "NOP")


class LoopKind(Enum):
    """How a loop is written, which decides what must be compared between its rounds."""

    WHILE = "its variables say all about where it is"
    FOR = "it also has an iterator, which Python hides"
    RECURSION = "the function tries again by `return itself()`"


@dataclass(frozen=True)
class Loop:
    """Rounds begin at the offset `head`. A line before `start` means that the loop was left."""

    kind: LoopKind
    start: int
    head: int
    live: tuple[str, ...]
    """The variables that may be read from the head on, before they are assigned."""
    counters: tuple[str, ...]
    """Those of them that are only counted up or down by 1, and compared with bounds."""
    reads_items: bool = False
    """Whether a `for` reads what its iterator gives. Two equal items say nothing of the next."""


@functools.lru_cache(maxsize=1024)
def loops_around(code: CodeType, offset: int) -> tuple[Loop, ...]:
    """Return the loops around an instruction that can end early, or need not end at all."""
    if code.co_flags & _SUSPENDS:  # Its caller goes on between two rounds.
        return ()
    steps = list(dis.get_instructions(code))
    ends = {s.argval: s.offset for s in steps if s.opcode in _JUMPS and s.argval < s.offset}
    spans = [(start, end) for start, end in ends.items() if start <= offset <= end]
    return tuple(loop for span in spans if (loop := _loop(code, steps, *span)) is not None)


@functools.lru_cache(maxsize=1024)
def retry_at(code: CodeType, offset: int) -> Loop | None:
    """Return the loop that a function makes, if it calls itself here and returns the result."""
    steps = list(dis.get_instructions(code))
    following = next((step.opname for step in steps if step.offset > offset), "")
    if following != "RETURN_VALUE" or code.co_exceptiontable or code.co_flags & _SUSPENDS:
        return None
    return Loop(LoopKind.RECURSION, -1, -1, _live_at(code, steps, 0), ())


def _loop(code: CodeType, steps: Instructions, start: int, end: int) -> Loop | None:
    body = [s for s in steps if start <= s.offset <= end and s.opname != "EXTENDED_ARG"]
    kind, head = LoopKind.WHILE, start
    if body[0].opname == "FOR_ITER":
        # A tracer hears of lines, and the first round of a `for` begins in the middle of one.
        lines = [s.offset for s in body if line_of(s) not in (None, line_of(body[0]))]
        if not lines or not _may_end_early([s for s in steps if start < s.offset], body[0].argval):
            return None
        kind, head = LoopKind.FOR, lines[0]
    live = _live_at(code, steps, next(i for i, s in enumerate(steps) if s.offset == head))
    counters = tuple(name for name in live if name in code.co_varnames and _counts(steps, name))
    counters = tuple(set(counters) - set(code.co_cellvars))
    return Loop(kind, start, head, live, counters, _keeps_items(body, head, live))


def _keeps_items(body: Instructions, head: int, live: tuple[str, ...]) -> bool:
    """Whether the instructions before `head` store anything but variables that are dead there."""
    stores = [s for s in body if s.offset < head and s.opname.startswith("STORE_")]
    return any(not _writes(step) or {*_writes(step)} & {*live} for step in stores)


def _may_end_early(following: Instructions, exhausted: int) -> bool:
    body = [step for step in following if step.offset < exhausted]
    jumps_out = any(step.opcode in _JUMPS and step.argval >= exhausted for step in body)
    return jumps_out or body[-1].opname == "POP_TOP" or any("RETURN_" in s.opname for s in body)


def _live_at(code: CodeType, steps: Instructions, here: int) -> tuple[str, ...]:
    # An error can jump from anywhere to its handler.
    starts = [here, *(i for i, step in enumerate(steps) if step.opname == "PUSH_EXC_INFO")]
    names = {name for name in code.co_varnames if _is_live(steps, starts, name)}
    if {"locals", "vars", "eval"} & set(code.co_names):
        names.update(code.co_varnames)
    return tuple(sorted(names | {*code.co_cellvars, *code.co_freevars}))


def _is_live(steps: Instructions, starts: list[int], name: str) -> bool:
    """Whether some way on from `starts` reads the variable before it is assigned."""
    index = {step.offset: i for i, step in enumerate(steps)}
    waiting, seen = list(starts), set(starts)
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


def _counts(steps: Instructions, name: str) -> bool:
    """Whether a variable is counted, and its value goes nowhere but into `<`, `>` and the like."""
    uses = [i for i, step in enumerate(steps) if name in reads(step)]
    counted = [i for i in uses if _is_count(steps[i : i + 4], name)]
    return bool(counted) and all(i in counted or _is_compared(steps[i:], name) for i in uses)


def _is_count(steps: Instructions, name: str) -> bool:
    if len(steps) < 4 or reads(steps[0])[-1] != name or _writes(steps[3]) != (name,):
        return False
    is_one = steps[1].opname in ("LOAD_CONST", "LOAD_SMALL_INT") and steps[1].argrepr in ("1", "")
    return is_one and steps[1].argval == 1 and steps[2].argrepr in ("+=", "-=", "+", "-")


def _is_compared(steps: Instructions, name: str) -> bool:
    """Follow the stack from where the variable is loaded to the instruction that takes it."""
    loaded = reads(steps[0])
    above = len(loaded) - 1 - loaded.index(name)
    for step in steps[1:]:
        if step.opname == "COMPARE_OP":
            is_order = step.argrepr.removeprefix("bool(").rstrip(")") in ("<", "<=", ">", ">=")
            return is_order and above <= 1 and loaded.count(name) == 1
        above += dis.stack_effect(step.opcode, step.arg)
        if above < 1 or not step.opname.startswith(_BUILDS_A_VALUE):
            break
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


def line_of(step: dis.Instruction) -> int | None:
    """Return the line of source that an instruction came from."""
    return step.positions.lineno if step.positions else None
