"""Find what a constructor leaves to chance, and see to it that no episode depends on that.

A constructor may draw: it may call `reset`, or name the instance. So the generators are watched
while it runs, and if one moves, the environment is made again with each outcome of each draw. What
then differs gets a stand-in, which shows whether it is read before `reset` has replaced it.
"""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from typing import Any, NoReturn

import gymnasium as gym

from smpmc_gym._deadline import Deadline
from smpmc_gym.envs import kinds, user_code
from smpmc_gym.envs.instances import generators_in, layers, packages_of, reseed
from smpmc_gym.export.replay.script import Fork, Refusal, Route, Script, Stop, active
from smpmc_gym.export.setup.comparing import Address, assign, compare, path_of, value_at
from smpmc_gym.export.standins import global_generators
from smpmc_gym.export.standins.untracked import UntrackedValue, is_singleton
from smpmc_gym.export.state.ignored import Ignored

_MOST_BRANCHES = 100_000
_LONGEST_RUN = 10_000
_LABEL = "as made: "

Variables = list[user_code.ModuleVariable]


class ConstructorChance:
    """What differs between makes of one variant. Draws are tried for about `seconds` at most."""

    def __init__(
        self, make: Callable[[], gym.Env], ignored: Ignored, seconds: float, deadline: Deadline
    ) -> None:
        self._make, self._ignored = make, ignored
        self._seconds, self._deadline = seconds, deadline
        self._others: list[gym.Env] = []
        self._hidden: dict[str, set[Address]] = {}
        self._surviving: set[Address] | None = None
        self.seeded: set[Address] = set()
        """Where the generators are that the constructor seeds with a constant."""

    def examine(self, env: gym.Env, second: gym.Env, drew: bool, named: Variables) -> None:
        """Find what differs, given two new makes and whether a generator moved during one."""
        found = compare(env, second)
        self.seeded, differing = found.seeded, found.differing
        self._others = [second]
        for other in self._scripted_makes(named) if drew else ():
            differing |= compare(env, other).differing
            self._others.append(other)
        self._others = self._others if differing else []
        for address in differing:
            self._note(env, address, differing)

    def hide_in(self, env: gym.Env) -> None:
        """Put stand-ins in place of what differs."""
        for label, addresses in self._hidden.items():
            for address in addresses:
                with suppress(KeyError):  # What holds it is not in this one.
                    is_scalar = isinstance(value_at(env, address), int | float)
                    assign(env, address, UntrackedValue(frozenset([label]), is_scalar, True))

    @property
    def labels(self) -> list[str]:
        """The paths of the stand-ins."""
        return list(self._hidden)

    def reveal(self, labels: list[str]) -> None:
        """Give up stand-ins that a run has used. That is harmless if `reset` hides their values."""
        for label in labels:
            del self._hidden[label]
        covered = {address for addresses in self._hidden.values() for address in addresses}
        for address in self._after_reset():
            if not any(address[: len(other)] == other for other in covered):
                _refuse(labels[0].removeprefix(_LABEL))

    def _note(self, env: gym.Env, address: Address, differing: set[Address]) -> None:
        if any(address[:length] in differing for length in range(len(address))):
            return
        if len(address) < 2 or isinstance(value_at(env, address), gym.Space):
            _refuse("")
        if self._is_ignored(path := path_of(env, address)):
            return
        if not is_singleton(value_at(env, address)):
            self._hidden.setdefault(_LABEL + path, set()).add(address)
        elif address in self._after_reset():  # No stand-in would see a test with `is`.
            _refuse(path)

    def _is_ignored(self, path: str) -> bool:
        names = path.split(".")
        return any(self._ignored(".".join(names[: n + 1])) for n in range(len(names)))

    def _after_reset(self) -> set[Address]:
        """Return what still differs after each make has been reset with the same draws."""
        if self._surviving is None:
            envs = [self._make(), *self._others]
            try:
                for env in envs:
                    for generator in generators_in(env):
                        reseed(generator, 0)
                    _run(lambda env=env: env.reset(seed=0), [])  # type: ignore[misc]
            except (Stop, Exception):
                _refuse("")
            found = {a for other in envs[1:] for a in compare(envs[0], other).differing}
            self._surviving = {
                a for a in found if len(a) < 2 or not self._is_ignored(path_of(envs[0], a))
            }
        return self._surviving

    def _scripted_makes(self, named: Variables) -> Iterator[gym.Env]:
        """Yield a make with random draws, and then those that differ from it in one draw."""
        base: Route = []
        end = time.monotonic() + self._seconds
        if (env := self._scripted_make(named, base)) is None:
            yield from (self._make() for _ in range(4))  # Its draws cannot be followed.
        else:
            yield env
        changes = [
            (i, o) for i, (f, was) in enumerate(base) for o in range(len(f.labels)) if o != was
        ]
        random.Random(0).shuffle(changes)
        for count, (at, option) in enumerate(changes):
            self._deadline.check()
            if count > 8 and time.monotonic() > end:
                return
            if (env := self._scripted_make(named, [*base[:at], (base[at][0], option)])) is not None:
                yield env

    def _scripted_make(self, named: Variables, route: Route) -> gym.Env | None:
        with ExitStack() as undo, suppress(Stop, Exception):
            for variable in named:
                scope, name, real = variable.scope, variable.name, variable.value
                undo.callback(scope.__setitem__, name, real)
                scope[name] = global_generators.replacement_for(real) or real
            return _run(self._make, route)  # type: ignore[no-any-return]
        return None


def _run(function: Callable[[], Any], route: Route) -> Any:
    """Run along a route, and then with all options equally likely."""
    chance = random.Random(len(route))

    def decide(script: Script, fork: Fork) -> int:
        if script.position > _LONGEST_RUN:
            raise Refusal("draws without end")
        return chance.randrange(len(fork.labels))

    script = Script(route, {}, decide, _MOST_BRANCHES)
    script.seeded = set()
    active.hides_cards, before = False, active.hides_cards
    try:
        return script.run(function)
    finally:
        active.hides_cards = before


def draws_when_made(
    make: Callable[[], gym.Env], made: gym.Env, factory: object, deadline: Deadline
) -> bool:
    """Return whether making one more environment like `made` takes chance from around it."""
    named = named_generators(made, factory)
    with global_generators.sole_export(deadline):
        before, env = trace(named), make()
        drew = trace(named) != before
    with suppress(Exception):
        if env.unwrapped is not made.unwrapped:
            env.close()
    return drew


def named_generators(env: gym.Env, factory: object) -> Variables:
    """Return the module variables of the user's code that are generators, or draw from one."""
    reached = user_code.reached_by_name([factory, *map(type, layers(env))], packages_of(env))
    named = [value for value in reached.values() if type(value) is user_code.ModuleVariable]
    return [variable for variable in named if kinds.kind_of(_source(variable)) is kinds.GENERATOR]


def _source(variable: user_code.ModuleVariable) -> Any:
    """Return a variable's value or, if that is a method, the object that it is bound to."""
    value = variable.value
    return next(iter(kinds.CALL.children(value))) if kinds.kind_of(value) is kinds.CALL else value


def trace(named: Variables) -> list[object]:
    """Return something that changes when a constructor draws from a generator around it."""
    states = [global_generators.state_of(_source(variable)) for variable in named]
    return [global_generators.trace(), *states]


def _refuse(path: str) -> NoReturn:
    where = f" (`{path}` differs)" if path else ""
    raise Refusal(
        f"is not the same each time it is made{where}: it draws, say, a random map with no seed. "
        f"Pass the layout or a seed as an argument, and vary that",
        path,
    )
