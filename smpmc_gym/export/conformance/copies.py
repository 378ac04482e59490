"""Check that the copies of an instance are apart from it, with none of the code that made them.

Real play needs a copy just as export does, so a copy that steps the original would fool both alike.
"""

from __future__ import annotations

import gc
from collections.abc import Callable
from types import FunctionType, ModuleType

import gymnasium as gym

from smpmc_gym.errors import ExportError


def check_apart(env: gym.Env, make: Callable[[], gym.Env]) -> None:
    """Raise if `env`, and another copy from `make`, both lead to one environment of their class."""
    found = _environments_in(env)
    if len(found) > 1 and found.keys() & _environments_in(make()).keys():
        raise ExportError(
            f"The copy of this {type(env.unwrapped).__name__} does not match the instance: it "
            f"still leads to the original. Pass its class, or a function that makes a new one."
        )


def _environments_in(env: gym.Env) -> dict[int, object]:
    """Follow the references that the garbage collector knows, but for classes and modules."""
    seen: dict[int, object] = {id(env): env}
    waiting: list[object] = [env]
    while waiting:
        value = waiting.pop()
        if type(value) is FunctionType:
            parts: list[object] = [value.__closure__, value.__defaults__, value.__kwdefaults__]
        else:
            parts = [] if issubclass(type(value), type | ModuleType) else gc.get_referents(value)
        new = {id(part): part for part in parts if gc.is_tracked(part) and id(part) not in seen}
        seen |= new
        waiting += new.values()
    return {key: value for key, value in seen.items() if type(value) is type(env.unwrapped)}
