"""A variant's environment, made as its user makes it, whose generators can draw from a tape.

At first nothing in it is changed, and each `reset` gets a seed. After `steer`, its generators draw
from the tape. Where `reset` makes new ones, or belongs to a layout's seed, it runs on its own
generators and gets its seed from the tape.
"""

from __future__ import annotations

import gc
import pickle
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType, ModuleType
from typing import Any

import gymnasium as gym

from smpmc_gym.envs.copying import Copier, clone
from smpmc_gym.envs.instances import FixedLayout, layers
from smpmc_gym.envs.record import Assignment
from smpmc_gym.errors import ExportError
from smpmc_gym.export.adapters.registry import adapter_for, registered
from smpmc_gym.export.conformance.generators import (
    GlobalGenerators,
    own_generators,
    redirect_imports,
    shared_generators,
)
from smpmc_gym.export.conformance.tape import WORD_BYTES, Recipe, Tape
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.export.replay.patches import Patches
from smpmc_gym.export.setup import construct, wrappers
from smpmc_gym.export.state.locations import shared_state_kept

_SEED_BITS = 31
_WORDS_OF_A_SHUFFLE = 6


class SteeredEnv:
    """Calls `reset` and `step` with the draws of a recipe. `steered` makes one."""

    def __init__(
        self, model: FamilyModel, assignment: Assignment, tape: Tape, chance: random.Random
    ) -> None:
        self._model, self._assignment, self._tape, self._chance = model, assignment, tape, chance
        self.globals = GlobalGenerators(tape, chance.getrandbits(_SEED_BITS))
        self.episodes = 0
        self.is_steered = self._by_seed = False
        self._fed = Patches()
        self._constant: set[int] = set()
        """The places among its own generators of those to which `reset` gives a constant seed."""

    @property
    def name(self) -> str:
        """The variant, in a message."""
        return construct.variant_words(self._model.family, self._assignment, self.env)

    def open(self) -> None:
        """Make the environment."""
        self.env = self._make()
        self._has_adapter = adapter_for(self.env, registered(), may_save=False) is not None
        source = self._model.family.source  # The options of its own are the places in a list.
        if source.options or isinstance(getattr(source.factory, "__self__", None), Copier):
            _check_apart(self.env, self._make)

    def steer(self) -> None:
        """Let recipes decide from now on. The first `reset` is over, which may lay a world out."""
        self._shared = shared_generators(self.env)
        self.is_steered = self._by_seed = True
        if self._model.notes.episode_counters or FixedLayout in map(type, layers(self.env)):
            return
        before = own_generators(self.env)
        self.env.reset()
        self._by_seed = list(map(id, own_generators(self.env))) != list(map(id, before))
        if not self._by_seed:
            self._feed()
            return
        first, second = (self._new_generators(seed) for seed in range(2))
        self._constant = {place for place, _ in first & second}

    def reset(self, recipe: Recipe) -> Any:
        """Begin an episode."""
        self._tape.load(recipe)
        self.episodes += 1
        if self.is_steered and not self._by_seed:
            self.env.unwrapped._np_random_seed = self._chance.getrandbits(_SEED_BITS)
            return self.env.reset()
        self.release()
        seed = (self._tape if self.is_steered else self._chance).getrandbits(_SEED_BITS)
        self.globals.seed(seed)
        if self.episodes > 1 and self._model.notes.episode_counters:  # The model is of the first.
            self.env = self._make()
        result = self.env.reset(seed=seed)
        if self.is_steered:
            self._feed()
        return result

    def step(self, action: Any, recipe: Recipe) -> Any:
        """Take a step."""
        self._tape.load(recipe)
        return self.env.step(action)

    def drawn(self) -> Recipe | None:
        """Return the recipe for the last call, or None before `steer`."""
        return self._tape.drawn() if self.is_steered else None

    def may_have_dealt(self, is_reset: bool, drawn: Recipe) -> bool:
        """Whether a call may have drawn what the model draws later, such as a deck's cards."""
        is_shuffle = len(drawn) >= _WORDS_OF_A_SHUFFLE * WORD_BYTES
        return is_shuffle or self._has_adapter or (is_reset and self._by_seed)

    def release(self) -> None:
        """Give each generator its own state back."""
        self._fed.take_out()
        self._tape.holders = self.globals.steered
        self._fed, self.globals.are_steered = Patches(), False

    def _feed(self) -> None:
        own = [g for at, g in enumerate(own_generators(self.env)) if at not in self._constant]
        for generator in {id(g): g for g in (*own, *self._shared)}.values():
            self._tape.feed(generator, self._fed)
        self.globals.are_steered = True

    def _new_generators(self, seed: int) -> set[tuple[int, bytes]]:
        """Return the place and the state of each generator that a `reset` with this seed makes."""
        before = own_generators(self.env)
        self.env.reset(seed=seed)
        return {
            (place, pickle.dumps(generator))
            for place, generator in enumerate(own_generators(self.env))
            if generator not in before and not isinstance(generator, random.SystemRandom)
        }

    def _make(self) -> gym.Env:
        model, family = self._model, self._model.family
        env = construct.make(family, self._assignment)
        env = clone(env) if model.notes.is_shared else env
        env = construct.start_of(family, self._assignment).wrap(env)
        wrappers.prepare_for_play(env, model.objective.horizon)
        return env


@contextmanager
def steered(
    model: FamilyModel, assignment: Assignment, tape: Tape, chance: random.Random
) -> Iterator[SteeredEnv]:
    """Yield a new environment, and then put back the generators and the user's modules."""
    real = SteeredEnv(model, assignment, tape, chance)
    with real.globals.in_use():
        real.open()
        with shared_state_kept(real.env, model.family.source.factory), Patches() as imports:
            redirect_imports(real.env, imports)
            try:
                yield real
            finally:
                real.release()


def _check_apart(env: gym.Env, make: Callable[[], gym.Env]) -> None:
    """Raise if `env`, and another copy from `make`, both lead to one environment of their class.

    Real play needs a copy just as export does, so one that steps the original would fool both. This
    check shares no code with the copying.
    """
    found = _environments_in(env)
    if len(found) > 1 and found.keys() & _environments_in(make()).keys():
        raise ExportError(
            f"The copy of this {type(env.unwrapped).__name__} does not match the instance: it "
            f"still leads to the original. Pass its class, or a function that makes a new one."
        )


def _environments_in(env: gym.Env) -> dict[int, object]:
    """Return by id the environments of its class that `env` refers to, but for global ones."""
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
