"""A policy as a list of decisions. Pickles of released policies name this module."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from smpmc_gym.model.tree import Leaf, Longs
from smpmc_gym.policy.spaces import Key


@dataclass(frozen=True, eq=False)
class Table:
    """A decision for each observation in each memory state. Actions count from 0."""

    keys: Sequence[Key]  # [observations]: from `Interface.key`
    features: Longs  # [observations, features]
    action: Longs  # [observations, memory]
    next_memory: Longs  # [observations, memory]
    fallback: int
    """The action for an observation that is not listed. It leaves the memory as it is."""

    @cached_property
    def _places(self) -> dict[Key, int]:
        return {key: place for place, key in enumerate(self.keys)}

    @cached_property
    def _keys_by_features(self) -> dict[tuple[int, ...], Key]:
        return dict(zip(map(tuple, self.features.tolist()), self.keys, strict=True))

    def entry_with(self, features: tuple[int, ...], memory: int) -> Leaf | None:
        """Return the entry of the observation with these features: that of a position's cell."""
        return self.entry(self._keys_by_features.get(features, ()), memory)

    def entry(self, key: Key, memory: int) -> Leaf | None:
        """Return the action and the next memory state, or None if the observation is not listed."""
        if (place := self._places.get(key)) is None:
            return None
        return Leaf(int(self.action[place, memory]), int(self.next_memory[place, memory]))
