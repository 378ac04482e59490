"""Steer real generators, by choosing the random words that they turn into draws.

A Mersenne Twister hands out the 624 words of its state one by one, each scrambled by a function
that can be inverted. So writing to its state decides its next words, and NumPy's and Python's own
code makes plain numbers of them. A *recipe* is such a piece of state, as bytes. What a call has
drawn is a recipe too, which makes the same call do the same again.
"""

from __future__ import annotations

import ctypes
import functools
import random
from array import array
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from smpmc_gym.export.replay.patches import Patches

Recipe: TypeAlias = bytes
Generator: TypeAlias = np.random.Generator | np.random.RandomState | random.Random

FAIR: Recipe = b""
"""The recipe that leaves every draw to chance."""
WORD_BYTES, WORD_MASK = 4, 2**32 - 1

_STATE_WORDS = 624
_LONGEST_RECIPE = _STATE_WORDS // 2


class Tape:
    """One stream of random words, from which all of an environment's generators draw."""

    def __init__(self, seed: int) -> None:
        self.bits = np.random.MT19937(seed)
        self.generator = np.random.Generator(self.bits)
        self._fresh = random.Random(seed)
        self._bytes = _memory_of(self.bits)
        self._words = self._bytes.cast("I")
        """The state, and after it the place of the next word."""
        self._start = self._end = 0
        self.holders: list[np.random.RandomState | random.Random] = []
        """The generators that make normal draws in pairs, and hold one back for the next call."""

    def load(self, recipe: Recipe) -> None:
        """Let the next words be those of a recipe, and all later ones random."""
        start = max(self._words[_STATE_WORDS], self._end)
        if start > _STATE_WORDS - _LONGEST_RECIPE:
            size = WORD_BYTES * _STATE_WORDS
            self._bytes[:size], start = self._fresh.randbytes(size), 0
        self._words[_STATE_WORDS] = self._start = start
        self._end = start + len(recipe) // WORD_BYTES
        if recipe:
            self._bytes[WORD_BYTES * start : WORD_BYTES * self._end] = recipe
        for holder in self.holders:
            if isinstance(holder, random.Random):
                holder.gauss_next = None  # type: ignore[attr-defined]
            else:
                np.random.RandomState.__init__(holder, self.bits)

    def drawn(self) -> Recipe:
        """Return the first words that were drawn since `load`."""
        start, end = self._start, self._words[_STATE_WORDS]
        if end == start:
            return FAIR
        end = min(end, start + _LONGEST_RECIPE)
        return self._bytes[WORD_BYTES * start : WORD_BYTES * end].tobytes()

    def getrandbits(self, count: int) -> int:
        """Do as `random.getrandbits`."""
        words = -(-count // 32)
        value = 0
        for _ in range(words):
            value = value << 32 | int(self.bits.random_raw())  # type: ignore[arg-type]
        return value >> 32 * words - count

    def feed(self, generator: Generator, patches: Patches) -> None:
        """Let a generator draw from this tape. It stays the same object, whoever holds it."""
        if not isinstance(generator, np.random.Generator):
            self.holders.append(generator)
        if isinstance(generator, random.Random):
            own = {"random": self.generator.random, "getrandbits": self.getrandbits}
            patches.add(dict(vars(generator)), vars(generator) | own, _writer_of(vars(generator)))
        elif isinstance(generator, np.random.Generator):
            start = functools.partial(np.random.Generator.__init__, generator)
            patches.add(generator.bit_generator, self.bits, start)
        else:
            start = functools.partial(np.random.RandomState.__init__, generator)
            patches.add(generator._bit_generator, self.bits, start)


def _memory_of(bits: np.random.MT19937) -> memoryview:
    """Return a twister's state to write to. Setting `bits.state` would take longer than a step.

    If NumPy should lay it out otherwise, the memory is a spare one, and every draw stays chance.
    """
    layout = ctypes.c_uint32 * (_STATE_WORDS + 1)
    memory, state = layout.from_address(bits.ctypes.state_address), bits.state["state"]
    is_known = bytes(memory) == array("I", [*state["key"].tolist(), state["pos"]]).tobytes()
    return memoryview(memory if is_known else layout()).cast("B")


def _writer_of(fields: dict[str, Any]) -> Callable[[dict[str, Any]], None]:
    def write(values: dict[str, Any]) -> None:
        fields.clear()
        fields.update(values)

    return write


def words_of(recipe: Recipe) -> list[int]:
    """Return the words that a twister makes of a recipe."""
    words = []
    for word in array("I", recipe):
        word ^= word >> 11
        word ^= word << 7 & 0x9D2C5680
        word ^= word << 15 & 0xEFC60000
        words.append(word ^ word >> 18)
    return words


def recipe_for(words: Iterable[int]) -> Recipe:
    """Return the recipe of which a twister makes these words."""
    state = array("I")
    for word in words:
        word ^= word >> 18
        word ^= word << 15 & 0xEFC60000
        inner = word
        for _ in range(4):
            inner = word ^ inner << 7 & 0x9D2C5680
        state.append(inner ^ inner >> 11 ^ inner >> 22)
    return state.tobytes()
