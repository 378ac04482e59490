"""Generators whose draws are forks of the script, for NumPy's two kinds and for Python's.

Each is a subclass of the real generator. Inside a run, a method is looked up in one of the `_Draws`
classes below, which writes it in terms of `discrete.py` and `draw.py`; a method that is not there
is refused. Outside a run, and once a `reset` has given it a seed, the generator draws for real.
"""

from __future__ import annotations

import itertools
import math
import operator
import random
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import numpy as np

from smpmc_gym.export.replay.script import Device, Unfit, active, current, halt, refuse, unscripted
from smpmc_gym.export.standins import cards, cuts, discrete
from smpmc_gym.export.standins.base import settled
from smpmc_gym.export.standins.draw import continuous
from smpmc_gym.export.standins.laws import EXPONENTIAL, NORMAL, UNIFORM
from smpmc_gym.export.standins.probability import holds_probability
from smpmc_gym.export.standins.tripwire import Tripwire

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class UnknownSeed:
    """Stands for `np_random_seed` after a `reset` with no seed. It can only seed a generator."""

    def __add__(self, other: int) -> UnknownSeed:
        return self

    __radd__ = __sub__ = __add__

    def __index__(self, *_: object) -> NoReturn:
        refuse("uses the value of np_random_seed. Draw from self.np_random")

    __int__ = __bool__ = __mod__ = __eq__ = __hash__ = __index__  # type: ignore[assignment]


def is_unknown_seed(seed: object) -> bool:
    """Whether a generator with this seed is chance."""
    return type(seed) is UnknownSeed


def _each(draw: Callable[..., Any], size: Any, *arguments: Any, dtype: Any = object) -> Any:
    """Draw once, or once for each place of `size`, with NumPy's broadcasting."""
    if size is None and not any(isinstance(a, np.ndarray | list | tuple) for a in arguments):
        return draw(*arguments)
    shape = np.broadcast_shapes(*map(np.shape, arguments)) if size is None else size
    result = np.empty(shape, dtype)
    columns = [np.broadcast_to(argument, result.shape) for argument in arguments]
    for index in np.ndindex(result.shape):
        result[index] = draw(*(column.item(index) for column in columns))
    return result.item() if size is None and not result.ndim else result


def _refuse_out(out: object) -> None:
    if out is not None:
        refuse("writes continuous draws into an array with out=. Use the array that is returned")


class _NumPyDraws:
    """What both of NumPy's generators offer, under their argument names."""

    def random(self, size: Any = None, dtype: Any = np.float64, out: None = None) -> Any:
        _refuse_out(out)
        return continuous(UNIFORM, size=size, dtype=dtype)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        if type(low) in (int, float) and type(high) in (int, float):
            return continuous(UNIFORM, float(low), float(high) - float(low), size)
        return continuous(UNIFORM, low, np.subtract(high, low, dtype=float), size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return continuous(NORMAL, loc, scale, size)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: None = None) -> Any:
        _refuse_out(out)
        return continuous(NORMAL, size=size, dtype=dtype)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return continuous(EXPONENTIAL, 0.0, scale, size)

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: str = "zig", out: None = None
    ) -> Any:
        _refuse_out(out)
        return continuous(EXPONENTIAL, size=size, dtype=dtype)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return _each(discrete.negative_binomial, size, n, p, dtype=np.int64)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return _each(discrete.binomial, size, n, p, dtype=np.int64)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return _each(discrete.poisson, size, lam, dtype=np.int64)

    def geometric(self, p: Any, size: Any = None) -> Any:
        return _each(discrete.geometric, size, p, dtype=np.int64)

    def hypergeometric(self, ngood: Any, nbad: Any, nsample: Any, size: Any = None) -> Any:
        return _each(discrete.hypergeometric, size, ngood, nbad, nsample, dtype=np.int64)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        if size is not None or np.ndim(n) or np.ndim(pvals) > 1:
            kinds = np.shape(pvals)[-1]
            shape = np.broadcast_shapes(np.shape(n), np.shape(pvals)[:-1]) if size is None else size
            drawn = np.zeros((*np.atleast_1d(shape), kinds), np.int64)
            totals, laws = np.broadcast_to(n, drawn.shape[:-1]), np.broadcast_to(pvals, drawn.shape)
            for index in np.ndindex(totals.shape):
                drawn[index] = self.multinomial(int(totals[index]), laws[index])
            return drawn
        if holds_probability(pvals):
            terms = cuts.distribution([*pvals[:-1], 1 - sum(pvals[:-1])])
            return np.bincount([discrete.pick(terms) for _ in range(n)], minlength=len(terms))
        chances = discrete.probabilities([*pvals[:-1], max(0.0, 1 - math.fsum(pvals[:-1]))])
        counts: list[int] = []
        for i, chance in enumerate(chances):
            share = chance and min(1.0, chance / math.fsum(chances[i:]))
            counts.append(discrete.binomial(n - sum(counts), share))
        return np.array(counts)

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        pool = np.asarray(a)
        if is_count := pool.ndim == 0:
            current().expect(operator.index(a))
            pool = np.arange(a)
        if size is not None and not np.prod(size):
            return pool.take(np.zeros(size, np.int64), axis)
        items = pool.tolist() if pool.ndim == 1 else range(pool.shape[axis])
        read = cuts.distribution if holds_probability(p) and (replace or size is None) else None
        weights = [1.0] * len(items) if p is None else (read or discrete.probabilities)(p)
        if not items or len(weights) != len(items):
            raise ValueError("a cannot be empty, and a and p must have the same size")
        if size is None:
            index = discrete.pick_item(items, weights)
            return index if is_count else pool.take(index, axis)
        if replace:
            return pool.take(
                _each(lambda: discrete.pick_item(items, weights), size, dtype=np.int64), axis
            )
        if shuffle or p is not None:  # With `p`, NumPy takes no notice of `shuffle`.
            picked = discrete.without_replacement(items, weights, int(np.prod(size)))
        else:
            picked = discrete.unshuffled_sample(len(items), int(np.prod(size)))
        return pool.take(np.array(picked, np.int64).reshape(size), axis)

    def permutation(self, x: Any, axis: int = 0) -> Any:
        pool = np.arange(x) if np.ndim(x) == 0 else np.asarray(x)
        if (hidden := cards.hidden_array(pool)) is not None:
            return hidden
        return pool.take(discrete.order(np.moveaxis(pool, axis, 0)), axis)

    def shuffle(self, x: Any, axis: int = 0) -> None:
        if type(x) is cards.HiddenArray:
            halt(Unfit(Device.HIDDEN_CARD))
        elif (array := cards.hidden_array(x)) is not None:
            cards.take_the_place_of(x, array)
        elif isinstance(x, np.ndarray):
            x[...] = np.take(x, discrete.order(np.moveaxis(x, axis, 0)), axis)
        else:
            for place, item in enumerate(cards.hidden_list(x) or [x[i] for i in discrete.order(x)]):
                x[place] = item


def _integers(low: Any, high: Any, size: Any, dtype: Any, *, extra: int = 0) -> Any:
    low, high = (0, low) if high is None else (low, high)
    drawn = _each(
        lambda a, b: int(a) + discrete.below(int(b) - int(a) + extra), size, low, high, dtype=dtype
    )
    if type(drawn) is np.ndarray:
        return drawn
    return (
        dtype(drawn) if type(drawn) is int and dtype in (int, bool) else np.dtype(dtype).type(drawn)
    )


class _GeneratorDraws(_NumPyDraws):
    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        return _integers(low, high, size, dtype, extra=int(endpoint))

    def permuted(self, x: Any, *, axis: int | None = None, out: Any = None) -> Any:
        if axis is None:
            result = self.permutation(np.ravel(x)).reshape(np.shape(x))
        else:
            result = np.apply_along_axis(self.permutation, axis, x)
        if out is not None:
            out[...] = result
        return result if out is None else out

    def multivariate_hypergeometric(
        self, colors: Any, nsample: int, size: Any = None, method: str = "marginals"
    ) -> Any:
        shape = () if size is None else tuple(np.atleast_1d(size))
        rows = [discrete.colors_taken(list(colors), nsample) for _ in np.ndindex(shape)]
        return np.array(rows, np.int64).reshape(*shape, len(colors))

    def spawn(self, n_children: int) -> list[Any]:
        return [SCRIPTED[np.random.Generator]] * n_children


def _seed(self: object, seed: object = None) -> None:
    """Do as `seed`, which within an episode may only ask for fresh chance."""
    if seed is not None and not is_unknown_seed(seed):
        refuse(
            f"seeds a generator with the constant {seed!r} during an episode, so its draws are "
            f"not chance. Seed it with the seed that reset is given"
        )


class _RandomStateDraws(_NumPyDraws):
    random_sample = _NumPyDraws.random
    seed = _seed

    def rand(self, *shape: int) -> Any:
        return self.random(shape or None)

    def randn(self, *shape: int) -> Any:
        return self.normal(size=shape or None)

    def randint(self, low: Any, high: Any = None, size: Any = None, dtype: Any = int) -> Any:
        return _integers(low, high, size, dtype)


class _PythonDraws:
    """The draws of `random.Random` on which it builds its others."""

    def seed(self, a: Any = None, version: int = 2) -> None:
        _seed(self, a)

    def random(self) -> Any:
        return continuous(UNIFORM)

    def _randbelow(self, n: int) -> int:
        return discrete.below(n)

    def getrandbits(self, k: int) -> int:
        return discrete.below(2**k)

    def choice(self, seq: Sequence[Any]) -> Any:
        if not len(seq):
            raise IndexError("Cannot choose from an empty sequence")
        current().expect(len(seq))
        return seq[discrete.pick_item(seq, [1.0] * len(seq))]

    def shuffle(self, x: Any) -> None:
        if type(x) is np.ndarray and (x.ndim > 1 or x.dtype.names):
            _swap_views(x)
        else:
            _NumPyDraws().shuffle(x)

    def sample(self, population: Sequence[Any], k: int, *, counts: Any = None) -> list[Any]:
        current().expect(len(population))
        pairs = zip(population, counts or itertools.repeat(1), strict=False)
        pool = [item for item, count in pairs for _ in range(count)]
        if k == len(pool) and (hidden := cards.hidden_list(pool)) is not None:
            return hidden
        return [pool[i] for i in discrete.without_replacement(pool, [1.0] * len(pool), k)]

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> Any:
        return mu + continuous(NORMAL) * sigma

    normalvariate = gauss

    def binomialvariate(self, n: int = 1, p: float = 0.5) -> int:
        return discrete.binomial(n, p)

    def expovariate(self, lambd: float = 1.0) -> Any:
        return continuous(EXPONENTIAL) / lambd


def _swap_views(array: Any) -> None:
    """Do as Python's `shuffle` does to items that are views: it copies some, and loses others."""
    current().expect(math.factorial(len(array)))
    for i in reversed(range(1, len(array))):
        array[i] = array[discrete.below(i + 1)]


def _method(name: str, real: Any, draws: object) -> Callable[..., Any]:
    """Return a method that forks in a run, and is the real one in any other thread."""
    scripted = getattr(draws, name, None)

    def method(self: Any, *arguments: Any, **named: Any) -> Any:
        script = active.script
        if script is None or (
            script.seeded is not None and _is_seeded(self, name, arguments, named)
        ):
            return real(self, *arguments, **named)
        if scripted is None:
            refuse(f"draws with {name}(), which export cannot follow. Draw the outcome with choice")
        if script.on_draw is not None:
            script.on_draw(self)
        if name in _TAKE_PROBABILITIES and holds_probability((*arguments, *named.values())):
            arguments = tuple(map(_settled_but_probabilities, arguments))
            named = {key: _settled_but_probabilities(value) for key, value in named.items()}
        elif name not in _TAKE_OBJECTS and (arguments or named):
            arguments, named = settled(arguments), settled(named)
        return scripted(*arguments, **named)

    method.__name__ = name
    return method


def _is_seeded(generator: object, method: str, arguments: Any, named: dict[str, Any]) -> bool:
    """Whether this `reset` has seeded a generator, which from then on draws for real."""
    seeded = current().seeded
    assert seeded is not None
    if method == "seed":
        has_seed = next(iter((*arguments, *named.values())), None) is not None
        (seeded.add if has_seed else seeded.discard)(id(generator))
    return id(generator) in seeded


_TAKE_OBJECTS = ("shuffle", "choice", "sample", "permutation")
_TAKE_PROBABILITIES = ("binomial", "binomialvariate", "multinomial")


def _settled_but_probabilities(value: Any) -> Any:
    return value if holds_probability(value) else settled(value)


def _copy(generator: Any, memo: object) -> Any:
    """Return a copy that refuses to draw, since that of a real generator repeats its draws."""
    return generator if active.script is None else Tripwire(_refuse_a_copy)


def _refuse_a_copy() -> NoReturn:
    refuse("draws from a copy of its generator, which repeats its draws. Keep the outcome instead")


def _scripted_class(real: type, draws: object, names: Iterable[str]) -> type:
    """Return a subclass of a real generator, whose methods with these names go to `draws`."""
    methods = {name: _method(name, getattr(real, name), draws) for name in names}
    return type(f"Scripted{real.__name__}", (real,), methods | {"__deepcopy__": _copy})


def _public_methods(kind: type) -> list[str]:
    return [name for name in dir(kind) if name[0] != "_" and callable(getattr(kind, name))]


_PYTHON_METHODS = [
    name
    for name in (*vars(_PythonDraws), "getstate", "setstate")
    if name[:2] != "__" and hasattr(random.Random, name)  # `binomialvariate` came with Python 3.12.
]
SCRIPTED_KINDS = (
    _scripted_class(np.random.Generator, _GeneratorDraws(), _public_methods(np.random.Generator)),
    _scripted_class(
        np.random.RandomState, _RandomStateDraws(), _public_methods(np.random.RandomState)
    ),
    _scripted_class(random.Random, _PythonDraws(), _PYTHON_METHODS),
)
BITS = np.random.PCG64()
"""What the scripted `Generator`s would draw from. It moves only if a draw goes round the script."""


def new_scripted(kind: type) -> Any:
    """Return a scripted generator that can be seeded, or told apart, from all others."""
    scripted = SCRIPTED_KINDS[GENERATORS.index(kind)]
    with unscripted():
        return scripted(BITS if kind is np.random.Generator else 0)


SCRIPTED: dict[type, Any] = {kind: new_scripted(kind) for kind in GENERATORS}
"""One scripted generator of each kind. It keeps no state, so all states can share it."""


def scripted_for(value: Any, of_kind: Callable[[type], Any] = SCRIPTED.get) -> Any:
    """Return what takes the place of a generator or of one of its methods, or else None."""
    kind = type(value)
    if kind in GENERATORS or kind in SCRIPTED_KINDS or kind is random.SystemRandom:
        return of_kind(next(real for real in GENERATORS if issubclass(kind, real)))
    if kind.__name__ in ("method", "builtin_function_or_method"):
        scripted = scripted_for(value.__self__, of_kind)
        return scripted and getattr(scripted, value.__name__)
    return None
