"""What is claimed of a policy, as plain data that outlives the family."""

from __future__ import annotations

import enum
import math
import numbers
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NoReturn, TypeVar

import numpy as np

T = TypeVar("T")


class VariantKey(dict[str, Any]):
    """The parameters of a variant as a read-only, hashable dictionary of plain values.

    It equals any mapping or variant with the same parameters. Lists and tuples count as the same.
    """

    @property
    def params(self) -> dict[str, Any]:
        return dict(self)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self._identity)

    @cached_property
    def _identity(self) -> Hashable:
        return _frozen(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(getattr(other, "params", other), Mapping):
            return NotImplemented
        return self._identity == variant_key(other)._identity

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return VariantKey, (dict(self),)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A variant's parameters are read-only. For a copy, take its .params.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse


def variant_key(variant: Any) -> VariantKey:
    """Return the key of a variant, or of a mapping of its parameters."""
    if isinstance(variant, VariantKey):
        return variant
    params = getattr(variant, "params", variant)
    return VariantKey({str(name): _plain(value) for name, value in params.items()})


class ByVariant(Mapping[VariantKey, T]):
    """A result for each variant. Look one up by the variant or by a mapping of its parameters."""

    def __init__(self, items: Iterable[tuple[Any, T]] = ()) -> None:
        self._items = {variant_key(variant): item for variant, item in items}

    def __getitem__(self, variant: Any) -> T:
        if not isinstance(getattr(variant, "params", variant), Mapping):
            raise KeyError(variant)
        return self._items[variant_key(variant)]

    def __iter__(self) -> Iterator[VariantKey]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True)
class Certificate:
    """What is claimed of a policy: a proof or, where `confidence` is set, a statistical bound.

    A flag that is false is not proved, and may still hold.
    """

    value: float
    """The policy's value in its worst variant, its mean over all, or its largest regret."""
    worst_variant: VariantKey
    values: Mapping[VariantKey, float]
    """The value in each variant that Storm checked."""
    bound: float
    """No policy of the requested kind has a better value."""
    optimal: bool
    """The value is the best of its kind or, with no size and no threshold, within `tolerance`."""
    minimal: bool
    """No smaller tree meets the same demand."""
    constraints: tuple[float, ...] = ()
    """The proven value of each `AtLeast` and `AtMost`, in order."""
    over: Literal["worst", "mean", "regret"] = "worst"
    """Which of the three `value` is. A lower regret is better, whatever the objective."""
    conditions: tuple[str, ...] = ()
    """What each of `constraints` was asked to meet, in words."""
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The ends of each `Range`. `value` holds at every point, and `worst_variant` comes near it."""
    reset_options: tuple[str, ...] = ()
    """The parameters of a variant that go to `reset(options=...)`, not to the constructor."""
    audited: float | None = None
    """The share of the model's branches that were played in the real environment, from 0 to 1."""
    confidence: float | None = None
    """With this probability, `value` and all of `constraints` hold together. None for a proof."""
    estimate: float | None = None
    """The mean of the episodes behind a sampled `value`."""
    episodes: int | None = None
    """How many fresh episodes a sampled claim rests on."""
    worst_episode: float | None = None
    """A sampled claim counts no episode's total as worse than this."""

    def __post_init__(self) -> None:
        plain = {
            "value": float(self.value),
            "worst_variant": variant_key(self.worst_variant),
            "values": ByVariant((key, float(value)) for key, value in self.values.items()),
            "bound": float(self.bound),
            "optimal": bool(self.optimal),
            "minimal": bool(self.minimal),
            "constraints": tuple(map(float, self.constraints)),
            "conditions": tuple(self.conditions),
            "ranges": {name: (float(a), float(b)) for name, (a, b) in self.ranges.items()},
            "reset_options": tuple(self.reset_options),
            "episodes": None if self.episodes is None else int(self.episodes),
        }
        for name in ("audited", "confidence", "estimate", "worst_episode"):
            plain[name] = None if (number := getattr(self, name)) is None else float(number)
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    def __str__(self) -> str:
        return repr(self) if self.confidence is None else sampled_claim(self)


def sampled_claim(claim: Certificate, what: str = "expected value", how_long: str = "") -> str:
    """Say in one sentence what a sampled certificate claims, and what that rests on."""
    worst = math.nan if claim.worst_episode is None else claim.worst_episode + 0.0
    side = "at most" if claim.bound < claim.value or claim.value < worst else "at least"
    scope = "on average over the variants" if claim.over == "mean" else "in every variant"
    mean = "" if claim.estimate is None else f" with a mean of {claim.estimate + 0.0:.6g}"
    floor = "" if math.isnan(worst) else f", counting no episode as worse than {worst:.6g}"
    return (
        f"With {percent(claim.confidence or 0)} confidence, the policy's {what} is {side} "
        f"{claim.value + 0.0:.6g}{how_long} {scope}, by {claim.episodes or 0:,} sampled "
        f"episodes{mean}{floor}."
    )


def percent(share: float) -> str:
    """Return "95%" for 0.95."""
    return f"{100 * share:.10g}%"


def _plain(value: Any) -> Any:
    """Keep what JSON can hold, and describe the rest in words."""
    if isinstance(value, enum.Enum):
        return _plain(value.value) if isinstance(value, int | str) else str(value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, bytes):
        return value.decode("latin-1")
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, Mapping):
        return {_plain_key(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if isinstance(value, set | frozenset):
        return tuple(sorted(map(_plain, value), key=repr))
    # Lambdas and local functions share their names, so only their `repr` tells them apart.
    name = getattr(value, "__qualname__", "<")
    return repr(value) if "<" in name or hasattr(value, "__self__") else name


def _plain_key(key: Any) -> Any:
    plain = _plain(key)
    return repr(plain) if isinstance(plain, tuple | list | dict) else plain


def _frozen(value: Any) -> Hashable:
    if isinstance(value, dict):
        return frozenset((key, _frozen(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    return ("nan",) if value != value else value
