"""Make environments with a polynomial stand-in for each argument that is given as a `Variable`."""

from __future__ import annotations

import dis
import traceback
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from types import FunctionType
from typing import Any

import gymnasium as gym

from smpmc_gym.envs import user_code
from smpmc_gym.envs.instances import layers, packages_of
from smpmc_gym.envs.sources import EnvSource
from smpmc_gym.errors import ExportError
from smpmc_gym.export.replay import bytecode, frames
from smpmc_gym.export.replay.patches import Patches, keep_until_the_end
from smpmc_gym.export.replay.script import Refusal
from smpmc_gym.export.standins import probability
from smpmc_gym.export.standins.base import stops_outside_runs
from smpmc_gym.export.state.locations import shared_state_kept
from smpmc_gym.model.polynomials import Variable, common_degrees

_MOST_LINES = 3


@dataclass
class PolynomialSource(EnvSource):
    """Makes environments whose ranged arguments are stand-ins.

    `example` has the arguments of a real variant, and `kinds` the type of each variable.
    """

    example: dict[str, Any] = field(default_factory=dict)
    kinds: dict[str, type] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def construct(self, params: Mapping[str, Any]) -> gym.Env:
        """Return the environment, or raise what a stand-in raised, even if that was caught."""
        given = {
            name: probability.argument(value, self.kinds[name])
            for name, value in params.items()
            if type(value) is Variable
        }
        if not given:
            return super().construct(params)
        if self._example_env is not None:  # The constructor may leave a stand-in in a module.
            keep_until_the_end(shared_state_kept(self._example_env, self.factory))
        stops_outside_runs.clear()
        try:
            return self._construct_leniently({**params, **given})
        except Exception as error:
            if isinstance(error, ExportError) or "unexpected keyword" in str(error):
                raise
            raise Refusal(_not_made(list(given), error)) from None
        finally:
            if stops_outside_runs:
                raise stops_outside_runs[0]

    def reading_lines(self, params: Mapping[str, Any], names: list[str]) -> list[str]:
        """Return lines that read these arguments: from attributes if any hold them, or by name."""
        held = {
            attribute
            for layer in layers(self.construct(params))
            for attribute, value in vars(layer).items()
            if probability.holds_probability(value) and _depends_on(value, names)
        }
        lines = [*self._lines_that_load(held)] or [*self._lines_that_load(set(names))]
        return [probability.line_words([line]) for line in dict.fromkeys(lines)][:_MOST_LINES]

    def _construct_leniently(self, params: Mapping[str, Any]) -> gym.Env:
        """Make the environment with `float(argument)` passing the stand-in on, as in a step."""
        with Patches() as patches:
            for function in self._functions:
                code = bytecode.with_lenient_builtins(function.__code__, function.__globals__)
                patches.set(function, "__code__", code)
            return super().construct(params)

    @cached_property
    def _example_env(self) -> gym.Env | None:
        with suppress(Exception):  # The make with stand-ins will say what is wrong.
            return super().construct(self.example)
        return None

    @cached_property
    def _functions(self) -> list[FunctionType]:
        roots: list[object] = [self.factory]
        packages = frozenset[str]()
        if (env := self._example_env) is not None:
            roots, packages = [*roots, *map(type, layers(env))], packages_of(env)
        return [
            value
            for value in user_code.reached_by_name(roots, packages).values()
            if type(value) is FunctionType
            and user_code.is_users(value.__globals__.get("__name__"), packages)
        ]

    def _lines_that_load(self, names: set[str]) -> Iterator[tuple[str, int]]:
        for function in sorted(self._functions, key=lambda function: function.__name__ != "step"):
            for code in user_code.nested_code(function.__code__):
                for step in dis.get_instructions(code):
                    is_load = step.opname.startswith("LOAD") and isinstance(step.argval, str)
                    if is_load and step.argval in names and step.positions:
                        yield code.co_filename, step.positions.lineno or code.co_firstlineno


def _depends_on(value: Any, names: list[str]) -> bool:
    if type(value) is not probability.Probability:
        return True
    return any(variable.name in names for variable, _ in common_degrees([value.polynomial]))


def _not_made(names: list[str], error: Exception) -> str:
    calls = reversed(list(traceback.walk_tb(error.__traceback__)))
    lines = [(f.f_code.co_filename, line) for f, line in calls if not frames.is_ours(f.f_code)]
    said = str(error).partition(" was raised from the environment creator")[0]
    return (
        f"cannot be made with a Range for {' and '.join(f'`{name}`' for name in names)}: it raises "
        f"{type(error).__name__}{probability.line_words(lines)}: {said}. {probability.ADVICE}"
    )
