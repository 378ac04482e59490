"""Script the chance that an environment finds around it: global generators, new ones, and entropy.

During an export, the functions of `random` and `np.random` are patched with ones that fork inside a
run, and are the real ones anywhere else. A draw that goes round them moves a real generator, which
`trace` shows. Other threads keep the global generators to themselves.
"""

from __future__ import annotations

import copy
import os
import pickle
import random
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import seeding

from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.user_code import is_users
from smpmc_gym.export.replay.patches import Patches, SharedPatches, patching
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
_GLOBAL: dict[type, Any] = {
    random.Random: random.random.__self__,  # type: ignore[attr-defined]
    np.random.RandomState: np.random.random.__self__,  # type: ignore[attr-defined]
}
_SCRIPTED_GLOBAL: dict[type, Any] = {kind: new_scripted(kind) for kind in GENERATORS}
_SHARED = ("the global random", "the global np.random")
_PATIENCE = 1.0
"""For how many seconds to wait for another thread to draw, before the environment is blamed."""


class _Own(threading.local):
    entropy_uses = 0
    generators: dict[type, Any] | None = None
    """What this thread has in place of the global generators, while others may be using those."""


_own = _Own()
_drawing_threads: set[int] = set()
"""Those that have used a global generator for real during this export."""


@contextmanager
def global_generators_kept() -> Iterator[None]:
    """See to it that this thread's draws and seeds leave `random` and `np.random` as they were."""
    with ExitStack() as stack:
        if threading.active_count() > 1:
            stack.enter_context(_OF_MODULES.held())
            stack.enter_context(_OF_IMPORTS.held())
        yield stack.enter_context(_own_draws())


@contextmanager
def sole_use(deadline: Deadline) -> Iterator[None]:
    """Enter `patching`, and do as `global_generators_kept` for code that sees to imports itself."""
    with patching(deadline), _OF_MODULES.held(), _own_draws():
        yield


@contextmanager
def _own_draws() -> Iterator[None]:
    """Put the generators' states back in the end.

    That would give another thread the same numbers twice, so beside others this one gets copies.
    """
    outer = _own.generators
    if outer is None and threading.active_count() > 1:
        with unscripted():
            _own.generators = {kind: copy.deepcopy(real) for kind, real in _GLOBAL.items()}
    python, numpy = (_own.generators or _GLOBAL).values()
    states = python.getstate(), numpy.get_state(legacy=False)
    try:
        yield
    finally:
        _own.generators = outer
        python.setstate(states[0])
        numpy.set_state(states[1])


def _redirect_modules(patches: Patches) -> None:
    for owner, name, replacement in _FUNCTIONS:
        patches.set(owner, name, replacement)
    _redirect_scipy(patches)


def _redirect_imports(patches: Patches) -> None:
    """Replace the functions that the user's modules have taken with `from random import ...`."""
    for module_name, module in list(sys.modules.items()):
        if type(module) is ModuleType and is_users(module_name):
            for name, value in list(vars(module).items()):
                if id(value) in _BY_FUNCTION:
                    patches.set(module, name, _BY_FUNCTION[id(value)])


def _redirect_scipy(patches: Patches) -> None:
    """Give SciPy's distributions, which hold NumPy's global generator, what this thread uses."""
    base = getattr(sys.modules.get("scipy.stats._distn_infrastructure"), "rv_generic", None)
    if base is None:
        return

    def get(law: object) -> Any:
        held, kind = vars(law)["_random_state"], np.random.mtrand.RandomState
        if held is not _GLOBAL[kind]:
            return held
        return _SCRIPTED_GLOBAL[kind] if active.script else (_own.generators or _GLOBAL)[kind]

    def write(member: property | None) -> None:
        delattr(base, "_random_state") if member is None else setattr(base, "_random_state", member)

    patches.add(None, property(get, lambda law, new: vars(law).update(_random_state=new)), write)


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
    is_shared = bool(_drawing_threads - {threading.get_ident()})
    python, numpy = (None, None) if is_shared else map(state_of, _GLOBAL.values())
    torch = sys.modules.get("torch")
    return {
        _SHARED[0]: python,
        _SHARED[1]: numpy,
        "a global generator": _own.generators and list(map(state_of, _own.generators.values())),
        "the bits of its generator, or in a thread,": BITS.state,
        "torch's generator": _torch_state(torch) if hasattr(torch, "get_rng_state") else None,
        "the operating system's entropy": _own.entropy_uses,
    }


def others_draw_from(source: str) -> bool:
    """Whether a source of `trace` that has moved goes on moving while this thread waits."""
    if source not in _SHARED or threading.active_count() == 1:
        return False
    before, end = trace()[source], time.monotonic() + _PATIENCE
    while (now := trace()[source]) == before and now is not None:
        if time.monotonic() > end:
            return False
        time.sleep(_PATIENCE / 500)
    return True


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


def _in_runs(real: Callable[..., Any], scripted: Any) -> Callable[..., Any]:
    """Wrap a global generator's function. `scripted` is the method that does its work in a run."""
    kind = next(kind for kind in _GLOBAL if isinstance(scripted.__self__, kind))

    def either(*arguments: Any, **named: Any) -> Any:
        if active.script is not None:
            return scripted(*arguments, **named)
        if _own.generators is not None:
            return getattr(_own.generators[kind], scripted.__name__)(*arguments, **named)
        _drawing_threads.add(threading.get_ident())
        return real(*arguments, **named)

    return either


def _unless_seeded(real: Callable[..., Any], scripted: Callable[[], Any]) -> Callable[..., Any]:
    """Wrap a maker of generators. One with a given seed stays real: it draws alike in every run."""

    def make(*arguments: Any, **named: Any) -> Any:
        seeds = [s for s in (*arguments, *named.values()) if s is not None]
        if active.script is None:
            _own.entropy_uses += not seeds
            return real(*arguments, **named)
        if not seeds or any(map(is_unknown_seed, seeds)):
            return scripted()
        if any(map(_is_the_time, seeds)):
            refuse("seeds a generator with the time. Draw from self.np_random")
        arguments, named, uses = settled(arguments), settled(named), _own.entropy_uses
        with unscripted():  # NumPy takes entropy first, and then the seed in its place.
            generator = real(*arguments, **named)
        _own.entropy_uses = uses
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
        _own.entropy_uses += 1
        return real(size)

    return urandom


def _sample_box(box: Box, *arguments: Any, **named: Any) -> Any:
    """Do as `Box.sample`, which itself rounds a draw in an array where no stand-in fits."""
    if active.script is None or type(box.np_random) is np.random.Generator:  # It may be seeded.
        return _REAL_SAMPLE(box, *arguments, **named)
    if box.dtype is None or box.dtype.kind == "f" or not box.is_bounded():
        refuse("samples a Box that is continuous or unbounded")
    drawn = box.np_random.integers(box.low.astype(int), box.high.astype(int), endpoint=True)
    return np.asarray(drawn, box.dtype)


def _functions() -> Iterator[tuple[object, str, object]]:
    """Yield the module, the name and the replacement of each function of a global generator."""
    for module in (random, np.random):
        for name in module.__all__:
            real = getattr(module, name)
            if (scripted := scripted_for(real, _SCRIPTED_GLOBAL.__getitem__)) is not None:
                yield module, name, _in_runs(real, scripted)
    legacy = _SCRIPTED_GLOBAL[np.random.RandomState]
    for name, method in (("seed", "seed"), ("ranf", "random"), ("sample", "random")):
        yield np.random, name, _in_runs(getattr(np.random, name), getattr(legacy, method))


def _replacements() -> Iterator[tuple[object, str, object]]:
    """Yield the owner, the name and the replacement of each other source of chance."""
    generator = SCRIPTED[np.random.Generator]
    yield np.random, "default_rng", _unless_seeded(np.random.default_rng, lambda: generator)
    unseeded = generator, UnknownSeed()
    yield seeding, "np_random", _unless_seeded(seeding.np_random, lambda: unseeded)
    yield np.random, "RandomState", _class_unless_seeded(np.random.RandomState)
    yield random, "Random", _class_unless_seeded(random.Random)
    yield Box, "sample", _sample_box
    yield os, "urandom", _watched_entropy(os.urandom)
    yield random, "_urandom", _watched_entropy(os.urandom)


_FUNCTIONS = list(_functions())
_BY_FUNCTION = {id(getattr(owner, name)): new for owner, name, new in _FUNCTIONS}
_REPLACEMENTS = list(_replacements())
_OF_MODULES, _OF_IMPORTS = SharedPatches(_redirect_modules), SharedPatches(_redirect_imports)
_BY_ORIGINAL = _BY_FUNCTION | {id(getattr(owner, name)): new for owner, name, new in _REPLACEMENTS}
