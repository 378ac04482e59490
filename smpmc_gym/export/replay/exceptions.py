"""Notice the errors that export causes in the user's code, and say what their cause is.

Compiled code that checks a type raises without calling the stand-in. If the environment catches
that error, nothing else would show that the run took a way which the real value does not take.

Such an error says only in words what it has met. This module alone reads those words, and gives
the rest of export a `Device` to suspect. A wrong one costs an attempt and never exactness,
since export then only does without it.
"""

from __future__ import annotations

import functools
import re
import traceback
from collections import deque
from collections.abc import Callable, Collection, Iterator
from types import CodeType, FrameType, TracebackType
from typing import Any

from smpmc_gym.export.replay import control_flow, frames
from smpmc_gym.export.replay.script import Device, current
from smpmc_gym.export.standins.base import is_stand_in

_DEEPEST_LOOK = 3
_HIDDEN_CARD, _TRIPWIRE, _DRAW = r"\bHidden(Array|Text)?\b", r"\bTripwire\b", r"\bDraw(Array)?\b"
_OTHERS = (
    r"\b(UntrackedValue|Lazy(Number|Tuple)|EitherBool|OpenParameter|Probability|UnknownSeed)\b"
)
_STAND_IN = re.compile(f"{_HIDDEN_CARD}|{_TRIPWIRE}|{_DRAW}|{_OTHERS}")
_WORDS = {
    Device.READ_ONLY_ARRAY: "read-only",
    Device.BYPASSED_TIME_LIMIT: "_elapsed_steps",
    Device.PYTHON_ACTION: "^'int' object",
    Device.HIDDEN_CARD: _HIDDEN_CARD,
    Device.TRIPWIRE: _TRIPWIRE,
}
"""What Python or NumPy says where a device of export makes sound code raise."""


def suspected_devices(error: BaseException) -> list[Device]:
    """Return the devices of export that an error points to, the likeliest first."""
    return [device for device, words in _WORDS.items() if re.search(words, _text(error))]


def _text(error: BaseException) -> str:
    """Return the words of an error and its cause. A stand-in in it is named, and not asked."""
    text = "UntrackedValue" if _holds_stand_in(error.args, _DEEPEST_LOOK) else str(error)
    return text if error.__cause__ is None else f"{text} {_text(error.__cause__)}"


def watched(function: Callable[[], Any], report: Callable[[Exception], None]) -> Any:
    """Call `function`, and report each error that passes a frame with a handler."""

    def inside(frame: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and isinstance(details[1], Exception):
            report(details[1].with_traceback(details[2]))
        return inside

    def enter(frame: FrameType, event: str, details: Any) -> Any:
        code = frame.f_code
        if not code.co_exceptiontable or frames.is_ours(code) or not frames.has_handler(code):
            return None
        frame.f_trace_lines = False
        return inside

    return frames.traced(function, enter)


def names_a_stand_in(error: BaseException) -> bool:
    """Whether an error is about the class of a stand-in."""
    return _STAND_IN.search(_text(error)) is not None


def names_a_draw(error: BaseException) -> bool:
    """Whether an error is about the stand-in of a continuous draw."""
    return re.search(_DRAW, _text(error)) is not None


def may_be_ours(error: Exception, stand_ins: Collection[str]) -> bool:
    """Whether real values might not have raised `error`. `stand_ins` are paths of attributes."""
    if not isinstance(error, TypeError):
        return isinstance(error, ValueError | AttributeError) and names_a_stand_in(error)
    if names_a_stand_in(error) or current().has_continuous_draw or named(error, stand_ins):
        return True
    return any(
        _holds_stand_in(frame.f_locals.get(name), _DEEPEST_LOOK)
        for frame, names in _running_lines(error.__traceback__)
        for name in names
    )


def named(error: BaseException, paths: Collection[str]) -> list[str]:
    """Return the attributes that the lines name which were running when an error was raised."""
    lines = _running_lines((error.__cause__ or error).__traceback__)
    names = {name for _, in_line in lines for name in in_line}
    return [path for path in paths if path.rpartition(".")[2] in names]


def _running_lines(trace: TracebackType | None) -> Iterator[tuple[FrameType, frozenset[str]]]:
    for frame, line in traceback.walk_tb(trace):
        yield frame, _loaded_in(frame.f_code, frame.f_code.co_filename, line)


@functools.lru_cache(maxsize=256)
def _loaded_in(code: CodeType, file: str, line: int) -> frozenset[str]:
    steps = [step for step in frames.instructions(code) if control_flow.line_of(step) == line]
    others = [s.argval for s in steps if s.opname.startswith("LOAD_") and type(s.argval) is str]
    return frozenset(others).union(*map(control_flow.reads, steps))


def _holds_stand_in(value: Any, depth: int) -> bool:
    if issubclass(type(value), dict):
        value = list(value.values())
    if depth and issubclass(type(value), list | tuple | deque):
        return any(_holds_stand_in(part, depth - 1) for part in value)
    return is_stand_in(value)
