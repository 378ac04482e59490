"""The terms that a user's formula is built from."""

from __future__ import annotations

import numbers
import threading
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import z3

from smpmc_gym._arguments import whole_number
from smpmc_gym.constraints.vocabulary import Vocabulary
from smpmc_gym.model.mdp import ColoredMDP, Ints
from smpmc_gym.model.problem import Assertion, option_name

_main_context = threading.RLock()
"""Users build in Z3's default context, which only one thread may use at a time."""


class Terms:
    """What `Formula` passes to its function."""

    def __init__(self, vocabulary: Vocabulary, mdp: ColoredMDP) -> None:
        self._vocabulary, self._mdp, self._rows = vocabulary, mdp, vocabulary.rows

    def action(self, observation: Any, memory: int = 0) -> z3.ArithRef:
        """The action at an observation, as an integer."""
        actions: Sequence[Any] = self._vocabulary.interface.actions
        if not isinstance(actions[0], numbers.Integral):
            actions = range(len(actions))
        return _selected(self._rows.action_option[self._row(observation, memory)], actions)

    def takes(self, observation: Any, action: Any, memory: int = 0) -> z3.BoolRef:
        """Whether the policy takes an action, given as itself or by name, at an observation."""
        index = self._vocabulary.interface.action_index(action)
        return _picks(self._rows.action_option[self._row(observation, memory), index])

    def next_memory(self, observation: Any, memory: int = 0) -> z3.ArithRef:
        """The memory state that follows an observation."""
        options = self._rows.memory_option[self._row(observation, memory)]
        return _selected(options, range(self._rows.memory))

    def variant(self, name: str) -> z3.ArithRef:
        """The value of a numeric parameter of the family."""
        options, values = self._options(name)
        if not all(isinstance(value, numbers.Real) for value in values):
            raise ValueError(f"{name} is not a number. Use variant_is({name!r}, value).")
        return _selected(options, values)

    def variant_is(self, name: str, value: Any) -> z3.BoolRef:
        """Whether a parameter of the family has a value."""
        options, values = self._options(name)
        matches = [np.array_equal(value, other) for other in values]
        if not any(matches):
            raise ValueError(f"{name} is never {value!r}. Its options: {values[:10]}.")
        if all(matches):
            return z3.BoolVal(True)
        return z3.Or(*(_picks(o) for o, match in zip(options, matches, strict=True) if match))

    def _options(self, name: str) -> tuple[range, list[Any]]:
        parameter, values = self._vocabulary.values_of(name)
        start = self._mdp.option_start
        return range(0) if parameter < 0 else range(*start[parameter : parameter + 2]), values

    def _row(self, observation: Any, memory: int) -> int:
        if whole_number("memory", memory, least=0) >= self._rows.memory:
            raise ValueError(f"There is no memory state {memory} with memory={self._rows.memory}.")
        rows = set(self._vocabulary.row[self._vocabulary.observations(observation), memory])
        if len(rows) > 1:
            raise ValueError(f"{observation!r} names {len(rows)} observations. Give all features.")
        return int(rows.pop())


def assertion(name: str, build: Callable[[Terms], Any], terms: Terms, mdp: ColoredMDP) -> Assertion:
    """Call a user's function, and return its formula as text that any Z3 context can read."""
    with _main_context:
        formula = _as_formula(name, build(terms))
        solver = z3.Solver()
        solver.add(formula)
        names = set(_constants(name, formula))
        script = solver.sexpr()
        del formula, solver
    options = [int(n[2:]) for n in names if n.startswith("o!")]
    parameters = np.unique(np.searchsorted(mdp.option_start, options, side="right") - 1)
    if len(options) < len(names) and not mdp.controllable[parameters].all():
        raise ValueError(
            f"{name} names parameters of the family, so it can have no variables of its own. "
            f"Put those in a formula of their own."
        )
    return Assertion(name, script, tuple(parameters.tolist()))


def _as_formula(name: str, built: object) -> z3.BoolRef:
    parts = list(built) if isinstance(built, list | tuple | Iterator) else [built]
    if not all(isinstance(part, z3.BoolRef | bool) for part in parts):
        raise TypeError(f"{name} must return a Z3 formula or a list of them, not {built!r}.")
    return z3.And(z3.BoolVal(True), *parts)


def _constants(name: str, formula: z3.BoolRef) -> Iterator[str]:
    seen, waiting = set(), [formula]
    while waiting:
        if z3.is_quantifier(term := waiting.pop()):
            raise ValueError(f"{name} has a quantifier. Write it out with z3.And or z3.Or.")
        if term.get_id() not in seen:
            seen.add(term.get_id())
            waiting += term.children()
            if term.decl().kind() == z3.Z3_OP_UNINTERPRETED:
                yield term.decl().name()


def _picks(option: int) -> z3.BoolRef:
    return z3.Bool(option_name(option))


def _selected(options: Ints | range, values: Sequence[Any]) -> z3.ArithRef:
    """Return the value that goes with whichever option is picked."""
    if all(isinstance(value, numbers.Integral) for value in values):
        constants = [z3.IntVal(int(value)) for value in values]
    else:  # Z3 reads a float in a comparison by its decimal digits too.
        constants = [z3.RealVal(Fraction(str(float(value)))) for value in values]
    term = constants[-1]
    for option, constant in zip(options, constants[:-1], strict=False):
        term = z3.If(_picks(option), constant, term)
    return term
