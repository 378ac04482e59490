"""The features of a step, read only if the objective asks for them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

from smpmc_gym.policy.features import call_features


class LazyFeatures(Mapping[str, int]):
    """Most objectives read no features, and finding a family's own can take an export."""

    def __init__(self, features: Callable[[Any], Mapping[str, int]], observation: Any) -> None:
        self._features = features
        self._observation = observation

    @cached_property
    def _values(self) -> dict[str, int]:
        return dict(zip(*call_features(self._features, self._observation), strict=True))

    def __getitem__(self, name: str) -> int:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)
