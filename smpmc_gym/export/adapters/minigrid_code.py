"""Tell from the code itself whether a method of a MiniGrid runs nothing but MiniGrid's own."""

from __future__ import annotations

from collections.abc import Iterator
from types import FunctionType

from minigrid.core import world_object as things
from minigrid.core.grid import Grid
from minigrid.minigrid_env import MiniGridEnv

from smpmc_gym.envs.user_code import nested_code

THINGS = frozenset(
    getattr(things, name)
    for name in ("Ball", "Box", "Door", "Floor", "Goal", "Key", "Lava", "Wall")
)
"""MiniGrid's own classes of objects."""

_HOOKS = ("__getattr__", "__getattribute__", "__setattr__", "__init_subclass__")
_NOT_CALLED = frozenset({"render", "__init__"})
"""Export turns rendering off, and makes no environment within a call."""


def is_minigrids(function: object) -> bool:
    """Whether a function was written in MiniGrid's package."""
    return _package(function) == "minigrid"


def stock_names(env: MiniGridEnv, *methods: str) -> frozenset[str] | None:
    """Return all names that these methods may look up, or None if one leads to others' code.

    Each name in their code is followed into the environment's classes, the grid and the objects.
    So an override is found whatever it is called, and so is a patch of MiniGrid itself.
    """
    classes = [*type(env).__mro__[:-1], Grid, things.WorldObj, *THINGS]
    names, waiting = set[str](), [*methods, *_HOOKS]
    while waiting:
        if (name := waiting.pop()) in names or name in _NOT_CALLED:
            continue
        names.add(name)
        for function in _definitions(name, classes):
            if is_minigrids(function):
                waiting += [n for code in nested_code(function.__code__) for n in code.co_names]
            elif _package(function) not in ("gymnasium", "typing"):
                return None
    is_shadowed = any(isinstance(vars(env).get(name), FunctionType) for name in names)
    is_shadowed |= any(name in vars(env) for name in names & vars(MiniGridEnv).keys())
    return None if is_shadowed else frozenset(names)


def _definitions(name: str, classes: list[type]) -> Iterator[FunctionType]:
    """Yield the code that these classes have under a name."""
    for member in (vars(cls)[name] for cls in classes if name in vars(cls)):
        if isinstance(member, property):
            yield from filter(None, (member.fget, member.fset))  # type: ignore[misc]
        elif hasattr(member, "__get__") or (callable(member) and not isinstance(member, type)):
            yield getattr(member, "__func__", member)


def _package(function: object) -> str:
    return str(getattr(function, "__globals__", {}).get("__name__")).partition(".")[0]
