"""Functions of the state and the holes, which is what expressions are compiled to.

A state is one integer, with a field of bits for each variable. A term knows which bits it reads, so
what is worked out for one state is remembered for all that agree with it on those.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from smpmc_gym.formats.sketch.colors import ALWAYS, Cases, merged, product
from smpmc_gym.model.tree import Longs

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")
_LONGEST_LIST = 2**16


class Pattern(NamedTuple):
    """The states whose bits under `mask` are `bits`."""

    mask: int = 0
    bits: int = 0


@dataclass(slots=True)
class Term:
    """A function of the state, whose result is a value or, if it depends on a hole, cases."""

    evaluate: Callable[[int], Any]
    reads: int = 0
    hole: str | None = None
    """One of the holes that it depends on."""
    type: str = ""
    """That of an expression: "bool", "int" or "double"."""
    needs: Pattern = Pattern()  # noqa: RUF009
    """A condition is false outside this."""

    def cases(self, state: int) -> Cases[Any]:
        """Return the value in a state as cases, of which there is one if no hole matters."""
        return self.evaluate(state) if self.hole else ((ALWAYS, self.evaluate(state)),)


class Memo(dict[K, T]):
    """A dictionary that computes what it lacks. A hit runs no Python code, unlike a call's."""

    def __init__(self, compute: Callable[[K], T]) -> None:
        self._compute = compute

    def __missing__(self, key: K) -> T:
        value = self[key] = self._compute(key)
        return value


class Numbering(dict[K, int]):
    """Numbers things in the order in which they are first looked up."""

    def __init__(self) -> None:
        self.items_in_order: list[K] = []

    def __missing__(self, key: K) -> int:
        number = self[key] = len(self)
        self.items_in_order.append(key)
        return number


class StateTable(Generic[K]):
    """Numbers the distinct values of a function of some bits of the state."""

    def __init__(self, compute: Callable[[int], K], reads: int) -> None:
        numbering: Numbering[K] = Numbering()
        self.reads, self.values = reads, numbering.items_in_order
        self._number_of_bits: Memo[int, int] = Memo(lambda bits: numbering[compute(bits)])

    def number(self, state: int) -> int:
        """Return the place in `values` of the function's value in a state."""
        return self._number_of_bits[state & self.reads]

    def numbers(self, states: Iterable[int]) -> Iterator[int]:
        return map(self._number_of_bits.__getitem__, map(self.reads.__and__, states))

    def column(self, states: Sequence[int], words: Longs | None) -> Longs:
        """Return `numbers` as an array. `words` has the same states, if they fit 63 bits.

        Where the function reads a few bits that lie together, a list takes the place of hashing.
        """
        shift = (self.reads & -self.reads).bit_length() - 1
        if words is None or not 0 < self.reads < min(2**63, _LONGEST_LIST << max(0, shift)):
            return np.fromiter(self.numbers(states), np.int64, len(states))
        bits = (words & self.reads) >> shift
        numbers = np.bincount(bits)
        present = np.flatnonzero(numbers)
        numbers[present] = list(self.numbers((present << shift).tolist()))
        return numbers[bits]


def constant(value: object, type: str = "") -> Term:
    """Return the term that has this value in every state."""
    return Term(lambda _: value, type=type)


def remembered(term: Term) -> Term:
    """Return a term that is evaluated once for each value of the bits that it reads."""
    known, reads = Memo(term.evaluate), term.reads
    return Term(lambda state: known[state & reads], reads, term.hole, term.type)


def applied(function: Callable[..., Any], terms: Sequence[Term], type: str = "") -> Term:
    """Return the term that calls a function on the values of other terms."""

    def cases(state: int) -> Cases[Any]:
        arguments: Cases[tuple[Any, ...]] = ((ALWAYS, ()),)
        for term in terms:
            arguments = product(_appended, arguments, term.cases(state))
        return merged((color, function(*values)) for color, values in arguments)

    return _derived(terms, type, _call(function, [term.evaluate for term in terms]), cases)


def _appended(values: tuple[Any, ...], value: object) -> tuple[Any, ...]:
    return (*values, value)


def _call(function: Callable[..., T], parts: list[Callable[[int], Any]]) -> Callable[[int], T]:
    if len(parts) == 2:
        left, right = parts
        return lambda state: function(left(state), right(state))
    return lambda state: function(*[part(state) for part in parts])


def conditional(condition: Term, then: Term, otherwise: Term, type: str = "") -> Term:
    """Return `condition ? then : otherwise`. The holes of the side not taken do not matter."""
    test, yes, no = condition.evaluate, then.evaluate, otherwise.evaluate

    def cases(state: int) -> Cases[Any]:
        found: Cases[Any] = ()
        for case in condition.cases(state):
            found += product(second, (case,), (then if case[1] else otherwise).cases(state))
        return merged(found) if condition.hole else found

    terms = condition, then, otherwise
    return _derived(terms, type, lambda s: yes(s) if test(s) else no(s), cases)


def second(_: object, value: T) -> T:
    return value


def all_of(terms: Sequence[Term]) -> Term:
    """Return the conjunction of some conditions."""
    term = _until(False, terms)
    term.needs = Pattern(*(reduce(or_, (t.needs[i] for t in terms), 0) for i in (0, 1)))
    return term


def any_of(terms: Sequence[Term]) -> Term:
    """Return the disjunction of some conditions."""
    return _until(True, terms)


def _until(decisive: bool, terms: Sequence[Term]) -> Term:
    """Evaluate conditions until one has the decisive value, those without holes first."""
    plain = [term.evaluate for term in terms if not term.hole]
    with_holes = [term.evaluate for term in terms if term.hole]

    def value(state: int) -> bool:
        for part in plain:
            if part(state) == decisive:
                return decisive
        return not decisive

    def cases(state: int) -> Cases[bool]:
        if value(state) == decisive:
            return ((ALWAYS, decisive),)
        decided: Cases[bool] = ()
        still_open: Cases[bool] = ((ALWAYS, not decisive),)
        for part in with_holes:
            found = product(second, still_open, part(state))
            decided += tuple(case for case in found if case[1] == decisive)
            if not (still_open := tuple(case for case in found if case[1] != decisive)):
                break
        return merged(decided + still_open)

    return _derived(terms, "bool", value, cases)


def _derived(
    terms: Sequence[Term],
    type: str,
    value: Callable[[int], Any],
    cases: Callable[[int], Cases[Any]],
) -> Term:
    """Return a term that uses `cases` if one of `terms` depends on a hole, and else `value`."""
    reads, hole = 0, None
    for term in terms:
        reads, hole = reads | term.reads, hole or term.hole
    if hole:
        return remembered(Term(cases, reads, hole, type))
    return Term(value, reads, None, type) if reads else constant(value(0), type)
