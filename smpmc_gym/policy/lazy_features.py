"""What users' functions get as `step.features`, read only if they ask for it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

from smpmc_gym.policy.features import NamedFeatures


class LazyFeatures(Mapping[str, Any]):
    """Most objectives read no features, and finding a family's own can take an export."""

    def __init__(self, reader: Callable[[Any], NamedFeatures], observation: Any) -> None:
        self._reader = reader
        self._observation = observation

    @cached_property
    def _values(self) -> NamedFeatures:
        return self._reader(self._observation)

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise KeyError(f"There is no feature {name!r}. There are {list(self._values)}.")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)
