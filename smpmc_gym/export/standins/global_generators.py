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
from smpmc_gym.export.replay.script import active, refuse
from smpmc_gym.export.standins.generators import SCRIPTED, scripted_twin

_lock = threading.RLock()
_POLL_SECONDS = 0.05


class _Entropy(threading.local):
    uses = 0


_entropy = _Entropy()
_drawing_threads: set[int] = set()
"""Those that have used a global generator for real during this export."""


@contextmanager
def sole_export(deadline: Deadline) -> Iterator[None]:
    """Script the ambient chance in this thread's runs, and leave the generators as they were.

    Exports take turns, since environments may share class attributes and module variables.
    """
    lock = _lock
    while not lock.acquire(timeout=_POLL_SECONDS):
        deadline.check()
    originals = [(owner, name, getattr(owner, name)) for owner, name, _ in _REPLACEMENTS]
    states = random.getstate(), np.random.get_state()
    _drawing_threads.clear()
    try:
        for owner, name, replacement in _REPLACEMENTS:
            setattr(owner, name, replacement)
        yield
    finally:
        for owner, name, original in originals:
            setattr(owner, name, original)
        random.setstate(states[0])
        np.random.set_state(states[1])
        lock.release()


def trace() -> dict[str, object]:
    """Return a value for each source of chance that changes when it is really drawn from.

    None stands for a source of which nothing can be said.
    """
    # What another thread draws says nothing of the environment.
    python, numpy = (None, None) if _drawing_threads - {threading.get_ident()} else global_states()
    torch, bits = sys.modules.get("torch"), SCRIPTED[np.random.Generator].bit_generator
    return {
        "the global random": python,
        "the global np.random": numpy,
        "the bits of its generator, or in a thread,": bits.state,
        "torch's generator": _torch_state(torch) if hasattr(torch, "get_rng_state") else None,
        "the operating system's entropy": _entropy.uses,
    }


def state_of(generator: Any) -> object:
    if isinstance(generator, random.Random):
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()
    is_legacy = hasattr(generator, "get_state")
    return pickle.dumps(generator.get_state() if is_legacy else generator.bit_generator.state)


def _torch_state(torch: Any) -> bytes:
    return torch.get_rng_state().numpy().tobytes()


def replacement_for(value: Any) -> Any:
    """Return what takes the place of a generator, or of a function that `from ... import` took."""
    return _BY_ORIGINAL.get(id(value)) or scripted_twin(value)


def _in_runs(real: Callable[..., Any], scripted: Callable[..., Any]) -> Callable[..., Any]:
    def either(*arguments: Any, **named: Any) -> Any:
        if active.script is not None:
            return scripted(*arguments, **named)
        _drawing_threads.add(threading.get_ident())
        return real(*arguments, **named)

    return either


def _unless_seeded(real: Callable[..., Any], scripted: Any) -> Callable[..., Any]:
    """A generator with a given seed is no chance: it draws the same in every run."""

    def make(*arguments: Any, **named: Any) -> Any:
        if seeds := [seed for seed in (*arguments, *named.values()) if seed is not None]:
            if active.script is not None and any(map(_is_the_time, seeds)):
                refuse("seeds a generator with the time. Draw from self.np_random")
            return real(*arguments, **named)
        _entropy.uses += active.script is None
        return real() if active.script is None else scripted

    return make


def _is_the_time(seed: Any) -> bool:
    """Such a seed is chance, though it may be the same throughout a short export."""
    return type(seed) in (int, float) and any(
        (time.time() - 2) * unit <= seed <= (time.time() + 2) * unit for unit in (1, 1e3, 1e6, 1e9)
    )


def _class_unless_seeded(real: type) -> type:
    make = _unless_seeded(real, SCRIPTED[real])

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
    if box.dtype is None or box.dtype.kind == "f" or not box.is_bounded():
        refuse("samples a Box that is continuous or unbounded")
    drawn = box.np_random.integers(box.low.astype(int), box.high.astype(int), endpoint=True)
    return np.asarray(drawn, box.dtype)


def _replacements() -> Iterator[tuple[Any, str, Any]]:
    for module in (random, np.random):
        for name in module.__all__:
            real = getattr(module, name)
            if (scripted := scripted_twin(real)) is not None:
                yield module, name, _in_runs(real, scripted)
    legacy, generator = SCRIPTED[np.random.RandomState], SCRIPTED[np.random.Generator]
    for name, method in (("seed", "seed"), ("ranf", "random"), ("sample", "random")):
        yield np.random, name, _in_runs(getattr(np.random, name), getattr(legacy, method))
    yield np.random, "default_rng", _unless_seeded(np.random.default_rng, generator)
    yield seeding, "np_random", _unless_seeded(seeding.np_random, (generator, 0))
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
