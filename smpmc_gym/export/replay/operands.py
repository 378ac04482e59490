"""Read from bytecode which values go into a call, a subscript, an `in` or an `is`.

A tracer sees a frame's variables, but not its stack. So an operation is described by the dotted
names in its span of source, such as `self.day`, and those are looked up without running any code.
"""

from __future__ import annotations

import dis
import functools
import sys
from collections.abc import Iterator, Mapping, Sequence
from types import CodeType, MemberDescriptorType
from typing import Any, NamedTuple, TypeAlias

from smpmc_gym.envs.kinds import kind_of
from smpmc_gym.export.replay.control_flow import line_of, reads
from smpmc_gym.export.replay.frames import instructions
from smpmc_gym.export.standins.base import Substitute

DottedName: TypeAlias = tuple[str, ...]
_Place: TypeAlias = tuple[int, int]

IDENTITY = "is"
UNKNOWN = object()
"""What a dotted name gives if only running code could tell."""

_METHODS = {
    **dict.fromkeys(["CALL", "CALL_KW", "CALL_FUNCTION_EX"], "__call__"),
    "BINARY_SUBSCR": "__getitem__",
    "STORE_SUBSCR": "__setitem__",
    "CONTAINS_OP": "__contains__",
    "IS_OP": IDENTITY,
}
_LOAD_A_NAME = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME")


class Site(NamedTuple):
    """One place in some code where values are handed to another, or tested with `is`."""

    method: str
    """The special method that is asked for, or `IDENTITY`."""
    receiver: DottedName
    """What is called or looked into, or the right side of `is`. Empty if it is no dotted name."""
    names: tuple[DottedName, ...]
    """All the others in its span, but for those in comparisons, whose answers are real."""
    offsets: frozenset[int]
    """Those of the instructions whose results may go into it."""
    lines: frozenset[int | None]


class _Load(NamedTuple):
    name: DottedName
    first: dis.Instruction
    last: dis.Instruction


@functools.lru_cache(maxsize=1024)
def sites_in(code: CodeType) -> tuple[Site, ...]:
    """Return the sites of some code, but for `is None`, `is True` and `is False`."""
    steps = _steps(code)
    return tuple(
        _site(method, step, _operands(steps, at))
        for at, step in enumerate(steps)
        if (method := _method_of(step)) and not (method == IDENTITY and _is_flag(steps[at - 1]))
    )


@functools.lru_cache(maxsize=1024)
def tests_bools(code: CodeType) -> bool:
    """Whether some code has `is True` or `is False`."""
    steps = _steps(code)
    pairs = zip(steps, steps[1:], strict=False)  # noqa: RUF007
    return any(b.opname == "IS_OP" and _is_flag(a) and a.argval is not None for a, b in pairs)


def look_up(
    name: DottedName, scopes: Sequence[Mapping[str, object]], *, or_holder: bool = False
) -> object:
    """Return the value of a dotted name, or the first stand-in on the way to it.

    With `or_holder`, a method of a container gives the container, whose parts it may hand out.
    """
    value = UNKNOWN
    for scope in scopes if name else ():
        if (value := scope.get(name[0], UNKNOWN)) is not UNKNOWN:
            break
    for attribute in name[1:]:
        if value is UNKNOWN or issubclass(type(value), Substitute):
            break
        owner, value = value, _stored(value, attribute)
        if type(value) is MemberDescriptorType and not issubclass(type(owner), type):
            value = _in_slot(value, owner)
        elif or_holder and kind_of(owner).is_data:
            return owner
    return value


def _stored(owner: Any, name: str) -> object:
    """Do as `inspect.getattr_static`, which is too slow for every line."""
    cls = type(owner)
    classes = (*owner.__mro__, *cls.__mro__) if issubclass(cls, type) else cls.__mro__
    has_fields = cls.__dictoffset__ and not issubclass(cls, type)
    if has_fields and name in (fields := object.__getattribute__(owner, "__dict__")):
        return fields[name]
    for base in classes:
        if name in base.__dict__:
            return base.__dict__[name]
    return UNKNOWN


def _in_slot(slot: MemberDescriptorType, owner: object) -> object:
    try:
        return slot.__get__(owner)
    except AttributeError:
        return UNKNOWN


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [s for s in instructions(code) if s.opname not in ("EXTENDED_ARG", "NOP")]


def _method_of(step: dis.Instruction) -> str | None:
    is_subscript = step.opname == "BINARY_OP" and step.argrepr == "[]"  # From Python 3.14.
    return "__getitem__" if is_subscript else _METHODS.get(step.opname)


def _is_flag(step: dis.Instruction) -> bool:
    return step.opname == "LOAD_CONST" and (step.argval is None or type(step.argval) is bool)


def _span(step: dis.Instruction) -> tuple[_Place, _Place]:
    """Return where an instruction's source begins and ends. Python may be told to omit columns."""
    line, last, column, end = step.positions or (None,) * 4
    return (line or 0, column or 0), (last or 0, sys.maxsize if end is None else end)


def _operands(steps: list[dis.Instruction], at: int) -> list[dis.Instruction]:
    """Return the instructions before one that lie within its source."""
    (start, end), first = _span(steps[at]), at
    while first and start <= (span := _span(steps[first - 1]))[0] and span[1] <= end:
        first -= 1
    return steps[first:at]


def _loads(steps: list[dis.Instruction]) -> Iterator[_Load]:
    for at, step in enumerate(steps):
        names = [step.argval] if step.opname in _LOAD_A_NAME else reads(step)
        yield from (_Load((name,), step, step) for name in names[:-1])
        if names:
            last = at
            while last + 1 < len(steps) and steps[last + 1].opname in ("LOAD_ATTR", "LOAD_METHOD"):
                last += 1
            attributes = (each.argval for each in steps[at + 1 : last + 1])
            yield _Load((names[-1], *attributes), step, steps[last])


def _site(method: str, step: dis.Instruction, operands: list[dis.Instruction]) -> Site:
    compared = {
        inner.offset
        for at, each in enumerate(operands)
        if each.opname == "COMPARE_OP"
        for inner in _operands(operands, at)
    }
    open_steps = [each for each in operands if each.offset not in compared]
    loads = list(_loads(open_steps))
    if method in (IDENTITY, "__contains__"):
        receivers = [load for load in loads[-1:] if load.last is operands[-1]]
    else:
        receivers = [load for load in loads[:1] if _span(load.first)[0] == _span(step)[0]]
    return Site(
        method,
        receivers[0].name if receivers else (),
        tuple(load.name for load in loads if load not in receivers),
        frozenset(each.offset for each in open_steps),
        frozenset(map(line_of, [*operands, step])),
    )
