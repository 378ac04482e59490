"""The stand-in for an object that export would rather not look into, such as a sprite or a figure.

While no run uses it, it is no part of the state, whatever it holds. The first use ends the run.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

from smpmc_gym.export.replay.script import active
from smpmc_gym.export.standins.base import BINARY_NAMES

_USES = (
    "bool int float index hash len iter next reversed contains getitem setitem delitem call enter "
    "exit format str repr eq ne lt le gt ge neg pos abs invert setattr delattr buffer fspath"
)


class Tripwire:
    """Calls `trip` when a run uses it. Outside a run it acts as `value`."""

    __slots__ = ("held",)

    def __init__(self, trip: Callable[[], NoReturn], value: object = None) -> None:
        object.__setattr__(self, "held", (trip, value))

    def __getattribute__(self, name: str) -> Any:
        return getattr(_used(self), name)


def parts_of(wire: Tripwire) -> tuple[Callable[[], NoReturn], Any]:
    """Return what a tripwire was made of, without tripping it."""
    return object.__getattribute__(wire, "held")  # type: ignore[no-any-return]


def _used(wire: Tripwire) -> Any:
    trip, value = parts_of(wire)
    return value if active.script is None else trip()


def _forwarding(name: str) -> Callable[..., Any]:
    return lambda wire, *arguments, **named: getattr(_used(wire), name)(*arguments, **named)


for _name in (*_USES.split(), *BINARY_NAMES):
    setattr(Tripwire, f"__{_name}__", _forwarding(f"__{_name}__"))
