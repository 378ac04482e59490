"""Chance that an environment finds around it: the global generators, new ones, and entropy."""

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
    scripted_twin,
)

_lock = threading.RLock()
_POLL_SECONDS = 0.05
_REAL_SAMPLE = Box.sample


class _Entropy(threading.local):
    uses = 0


_entropy = _Entropy()
_drawing_threads: set[int] = set()
"""Those that have used a global generator for real during this export."""


@contextmanager
def sole_use(deadline: Deadline) -> Iterator[None]:
    """Wait for other threads' exports, and leave the global generators as they were.

    Exports take turns, since environments may share class attributes and module variables.
    """
    lock = _lock
    while not lock.acquire(timeout=_POLL_SECONDS):
        deadline.check()
    states = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        lock.release()


@contextmanager
def sole_export(deadline: Deadline) -> Iterator[None]:
    """Like `sole_use`, and script the chance that this thread's runs find around them."""
    with sole_use(deadline):
        originals = [(owner, name, getattr(owner, name)) for owner, name, _ in _REPLACEMENTS]
        _drawing_threads.clear()
        try:
            for owner, name, replacement in _REPLACEMENTS:
                setattr(owner, name, replacement)
            yield
        finally:
            for owner, name, original in originals:
                setattr(owner, name, original)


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
    return None if type(value) in SCRIPTED_KINDS else scripted_twin(value, new_scripted)


def _in_runs(real: Callable[..., Any], scripted: Callable[..., Any]) -> Callable[..., Any]:
    def either(*arguments: Any, **named: Any) -> Any:
        if active.script is not None:
            return scripted(*arguments, **named)
        _drawing_threads.add(threading.get_ident())
        return real(*arguments, **named)

    return either


def _unless_seeded(real: Callable[..., Any], scripted: Callable[[], Any]) -> Callable[..., Any]:
    """A generator with a given seed is no chance: it draws the same in every run."""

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
    """Only in a `reset` with a seed can it be seeded later, and so differ from others."""
    return SCRIPTED[kind] if current().seeded is None else new_scripted(kind)


def _is_the_time(seed: Any) -> bool:
    """Such a seed is chance, though it may be the same throughout a short export."""
    return type(seed) in (int, float) and any(
        (time.time() - 2) * unit <= seed <= (time.time() + 2) * unit for unit in (1, 1e3, 1e6, 1e9)
    )


def _class_unless_seeded(real: type) -> type:
    make = _unless_seeded(real, lambda: _anonymous(real))

    class Maker(type):
        def __call__(cls, *arguments: Any, **named: Any) -> Any:
            return (make if cls is twin else super().__call__)(*arguments, **named)

        def __instancecheck__(cls, value: object) -> bool:
            return issubclass(type(value), real if cls is twin else cls)

    twin = Maker(real.__name__, (real,), {})
    return twin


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
    """Gymnasium rounds a continuous draw in an array of floats, where no stand-in fits."""
    if type(box.np_random) is np.random.Generator:  # This run has seeded it.
        return _REAL_SAMPLE(box)
    if box.dtype is None or box.dtype.kind == "f" or not box.is_bounded():
        refuse("samples a Box that is continuous or unbounded")
    drawn = box.np_random.integers(box.low.astype(int), box.high.astype(int), endpoint=True)
    return np.asarray(drawn, box.dtype)


def _replacements() -> Iterator[tuple[Any, str, Any]]:
    twins: dict[type, Any] = {kind: new_scripted(kind) for kind in GENERATORS}
    for module in (random, np.random):
        for name in module.__all__:
            real = getattr(module, name)
            if (scripted := scripted_twin(real, twins.__getitem__)) is not None:
                yield module, name, _in_runs(real, scripted)
    legacy, generator = twins[np.random.RandomState], SCRIPTED[np.random.Generator]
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


def _new_lock() -> None:
    """A forked worker must not wait for a thread that only its parent has."""
    global _lock
    _lock = threading.RLock()


_REPLACEMENTS = list(_replacements())
_BY_ORIGINAL = {id(getattr(owner, name)): new for owner, name, new in _REPLACEMENTS}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)
