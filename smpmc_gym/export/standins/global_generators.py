"""Script the chance that an environment finds around it: global generators, new ones, and entropy.

During an export, the functions of `random` and `np.random` are patched with ones that fork inside a
run, and are the real ones anywhere else. A draw that goes round them moves a real generator, which
`trace` shows.
"""

from __future__ import annotations

import os
import pickle
import random
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import seeding

from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.instances import global_states
from smpmc_gym.export.replay.patches import Patches, patching
from smpmc_gym.export.replay.script import active, current, refuse, unscripted
from smpmc_gym.export.standins.base import settled
from smpmc_gym.export.standins.generators import (
    BITS,
    GENERATORS,
    SCRIPTED,
    SCRIPTED_KINDS,
    UnknownSeed,
    is_unknown_seed,
    new_scripted,
    scripted_for,
)

_REAL_SAMPLE = Box.sample


class _Entropy(threading.local):
    uses = 0


_entropy = _Entropy()
_drawing_threads: set[int] = set()
"""Those that have used a global generator for real during this export."""


@contextmanager
def sole_use(deadline: Deadline) -> Iterator[None]:
    """Enter `patching`, and in the end put the global generators back in their states."""
    with patching(deadline):
        states = random.getstate(), np.random.get_state()
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


@contextmanager
def sole_export(deadline: Deadline) -> Iterator[None]:
    """Enter `sole_use`, and script the chance that this thread's runs find around them."""
    with sole_use(deadline), Patches() as patches:
        _drawing_threads.clear()
        for owner, name, replacement in _REPLACEMENTS:
            patches.set(owner, name, replacement)
        yield


def trace() -> dict[str, object]:
    """Return a value for each source of chance that changes when it is really drawn from.

    None stands for a source of which nothing can be said.
    """
    # What another thread draws says nothing of the environment.
    python, numpy = (None, None) if _drawing_threads - {threading.get_ident()} else global_states()
    torch = sys.modules.get("torch")
    return {
        "the global random": python,
        "the global np.random": numpy,
        "the bits of its generator, or in a thread,": BITS.state,
        "torch's generator": _torch_state(torch) if hasattr(torch, "get_rng_state") else None,
        "the operating system's entropy": _entropy.uses,
    }


def state_of(generator: Any) -> object:
    """Return a value that changes when a real generator draws."""
    if isinstance(generator, random.Random):
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()
    is_legacy = hasattr(generator, "get_state")
    return pickle.dumps(generator.get_state() if is_legacy else generator.bit_generator.state)


def _torch_state(torch: Any) -> bytes:
    return torch.get_rng_state().numpy().tobytes()


def replacement_for(value: Any) -> Any:
    """Return what takes the place of a generator, or of a function that `from ... import` took."""
    if id(value) in _BY_ORIGINAL:
        return _BY_ORIGINAL[id(value)]
    return None if type(value) in SCRIPTED_KINDS else scripted_for(value, new_scripted)


def _in_runs(real: Callable[..., Any], scripted: Callable[..., Any]) -> Callable[..., Any]:
    def either(*arguments: Any, **named: Any) -> Any:
        if active.script is not None:
            return scripted(*arguments, **named)
        _drawing_threads.add(threading.get_ident())
        return real(*arguments, **named)

    return either


def _unless_seeded(real: Callable[..., Any], scripted: Callable[[], Any]) -> Callable[..., Any]:
    """Wrap a maker of generators. One with a given seed stays real: it draws alike in every run."""

    def make(*arguments: Any, **named: Any) -> Any:
        seeds = [s for s in (*arguments, *named.values()) if s is not None]
        if active.script is None:
            _entropy.uses += not seeds
            return real(*arguments, **named)
        if not seeds or any(map(is_unknown_seed, seeds)):
            return scripted()
        if any(map(_is_the_time, seeds)):
            refuse("seeds a generator with the time. Draw from self.np_random")
        arguments, named, uses = settled(arguments), settled(named), _entropy.uses
        with unscripted():  # NumPy takes entropy first, and then the seed in its place.
            generator = real(*arguments, **named)
        _entropy.uses = uses
        return generator

    return make


def _anonymous(kind: type) -> Any:
    """Return a scripted generator. It is a new one only where `reset` may still seed it."""
    return SCRIPTED[kind] if current().seeded is None else new_scripted(kind)


def _is_the_time(seed: Any) -> bool:
    """Whether a seed is the time. That is chance, though a short export may not see it change."""
    return type(seed) in (int, float) and any(
        (time.time() - 2) * unit <= seed <= (time.time() + 2) * unit for unit in (1, 1e3, 1e6, 1e9)
    )


def _class_unless_seeded(real: type) -> type:
    """Wrap a class of generators as `_unless_seeded` does, keeping `isinstance` and subclasses."""
    make = _unless_seeded(real, lambda: _anonymous(real))

    class Maker(type):
        def __call__(cls, *arguments: Any, **named: Any) -> Any:
            return (make if cls is made else super().__call__)(*arguments, **named)

        def __instancecheck__(cls, value: object) -> bool:
            return issubclass(type(value), real if cls is made else cls)

    made = Maker(real.__name__, (real,), {})
    return made


def _watched_entropy(real: Callable[[int], bytes]) -> Callable[[int], bytes]:
    def urandom(size: int) -> bytes:
        if active.script is not None:
            refuse(
                "takes chance from the operating system (os.urandom, secrets, uuid or a new bit "
                "generator), which export cannot follow. Draw from self.np_random"
            )
        _entropy.uses += 1
        return real(size)

    return urandom


def _sample_box(box: Box, mask: None = None, probability: None = None) -> Any:
    """Do as `Box.sample`, which itself rounds a draw in an array where no stand-in fits."""
    if type(box.np_random) is np.random.Generator:  # This run has seeded it.
        return _REAL_SAMPLE(box)
    if box.dtype is None or box.dtype.kind == "f" or not box.is_bounded():
        refuse("samples a Box that is continuous or unbounded")
    drawn = box.np_random.integers(box.low.astype(int), box.high.astype(int), endpoint=True)
    return np.asarray(drawn, box.dtype)


def _replacements() -> Iterator[tuple[object, str, object]]:
    """Yield the owner, the name and the replacement of each source of chance that is patched."""
    own: dict[type, Any] = {kind: new_scripted(kind) for kind in GENERATORS}
    for module in (random, np.random):
        for name in module.__all__:
            real = getattr(module, name)
            if (scripted := scripted_for(real, own.__getitem__)) is not None:
                yield module, name, _in_runs(real, scripted)
    legacy, generator = own[np.random.RandomState], SCRIPTED[np.random.Generator]
    for name, method in (("seed", "seed"), ("ranf", "random"), ("sample", "random")):
        yield np.random, name, _in_runs(getattr(np.random, name), getattr(legacy, method))
    yield np.random, "default_rng", _unless_seeded(np.random.default_rng, lambda: generator)
    unseeded = generator, UnknownSeed()
    yield seeding, "np_random", _unless_seeded(seeding.np_random, lambda: unseeded)
    yield np.random, "RandomState", _class_unless_seeded(np.random.RandomState)
    yield random, "Random", _class_unless_seeded(random.Random)
    yield Box, "sample", _in_runs(Box.sample, _sample_box)
    yield os, "urandom", _watched_entropy(os.urandom)
    yield random, "_urandom", _watched_entropy(os.urandom)


_REPLACEMENTS = list(_replacements())
_BY_ORIGINAL = {id(getattr(owner, name)): new for owner, name, new in _REPLACEMENTS}
