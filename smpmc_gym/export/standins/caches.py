"""Call the user's memoized functions unwrapped, so that their own caches meet nothing of export's.

A cache that is worth having may be too slow to do without, so export keeps one of its own. That
holds only real results of real arguments.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from types import MethodType
from typing import Any

from smpmc_gym.export.replay.script import Kind, Script, active, refuse
from smpmc_gym.export.standins.base import Substitute, settled, substitutes_in

MEMOIZED = type(functools.cache(len))

_MOST_RESULTS = 1 << 17


def _real(value: Any) -> Any:
    is_substitute = issubclass(type(value), Substitute)
    return value._real("as the key of a cache") if is_substitute else settled(value)


class PrivateCache:
    """Takes the place of a memoized function. Outside a run, it is that function.

    `is_cleared` says whether the user's code ever clears a cache. A result may then depend on the
    state, so it is kept for one run only.
    """

    def __init__(self, memoized: Any, is_cleared: Callable[[], bool]) -> None:
        self.__wrapped__ = memoized.__wrapped__
        self._memoized = memoized
        self._is_cleared = is_cleared
        self._results: dict[Hashable, object] = {}
        self._script: Script | None = None

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if (script := active.script) is None:
            return self._memoized(*arguments, **named)
        if len(self._results) > _MOST_RESULTS or (
            script is not self._script and self._is_cleared()
        ):
            self._results, self._script = {}, script
        arguments, named = tuple(map(_real, arguments)), {k: _real(v) for k, v in named.items()}
        key = arguments, *named.items(), *map(type, (*arguments, *named.values()))
        if key in self._results:
            return self._results[key]
        start, result = script.position, self.__wrapped__(*arguments, **named)
        forks = [fork.kind for fork, _ in script.route[start : script.position]]
        if Kind.CHANCE in forks:
            refuse(
                f"draws in `{self.__wrapped__.__name__}`, whose cache keeps the outcome for all "
                f"later episodes. Take the cache off, or draw outside the function"
            )
        if not forks and not any(True for _ in substitutes_in(result, ())):
            self._results[key] = result
        return result

    def __get__(self, owner: object, cls: type | None = None) -> Any:
        return self if owner is None else MethodType(self, owner)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_memoized"), name)

    def cache_info(self) -> object:
        return self._memoized.cache_info()

    def cache_clear(self) -> None:
        if active.script is None:
            self._memoized.cache_clear()
        self._results = {}
