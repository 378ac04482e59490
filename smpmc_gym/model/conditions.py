"""Side conditions: limits that users set on the value of a second objective."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, cast, get_args

from smpmc_gym._arguments import real_number
from smpmc_gym.model.objectives import Objective, Reach

Over: TypeAlias = Literal["worst", "mean", "regret"]


@dataclass(frozen=True, repr=False)
class SideCondition:
    """A limit on the value of a second objective. Use `AtLeast` or `AtMost`."""

    objective: Objective
    value: float
    over: Literal["worst", "mean"] = "worst"
    is_floor: ClassVar[bool]

    def __post_init__(self) -> None:
        if not isinstance(self.objective, Objective):
            raise TypeError(
                f"{type(self).__name__} takes Return(), Reach(...) or Cost(...) and then a value, "
                f"not {self.objective!r}."
            )
        object.__setattr__(self, "value", _limit("value", self.value, self.objective))
        if not isinstance(self.over, str) or self.over not in ("worst", "mean"):
            raise ValueError(f'over must be "worst" or "mean", not {self.over!r}.')

    def __repr__(self) -> str:
        over = ', over="mean"' if self.over == "mean" else ""
        return f"{type(self).__name__}({objective_words(self.objective)}, {self.value:.9g}{over})"


class AtLeast(SideCondition):
    """Keep an objective at or above a value: in every variant or, with `over="mean"`, on average.

    The objective has its own horizon and discount. `certificate.constraints` has its proven value.
    """

    is_floor = True


class AtMost(SideCondition):
    """Keep an objective at or below a value: in every variant or, with `over="mean"`, on average.

    `AtMost(Reach(crash), 0.01)` limits a risk. `certificate.constraints` has its proven value.
    """

    is_floor = False


class Demand(NamedTuple):
    """What is asked of one objective."""

    maximize: bool
    """Whether more is better, which decides the worst variant and makes the limit a floor."""
    limit: float | None = None
    mean: bool = False


class SideConditions(tuple[SideCondition, ...]):
    """The side conditions that a policy carries, so that `verify` can check them again.

    Their functions are often lambdas, which must not stop anyone from pickling the policy. If not
    even cloudpickle can write them, the copy has none, like a policy that was read from a file.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            return _unpickled, (cloudpickle.dumps(tuple(self)),)
        except Exception:
            return SideConditions, ()

    def __deepcopy__(self, memo: object) -> Self:
        return self


def _unpickled(data: bytes) -> SideConditions:
    import cloudpickle

    try:
        return SideConditions(cloudpickle.loads(data))
    except (ImportError, AttributeError):  # This process lacks the module of a function.
        return SideConditions()


def read_over(over: object) -> Over:
    """Check an `over` argument."""
    if not isinstance(over, str) or over not in get_args(Over):
        raise ValueError(f'over must be "worst" or "mean" or "regret", not {over!r}.')
    return cast("Over", str(over))


def read_threshold(threshold: object, objective: Objective) -> float | None:
    """Check a `threshold` argument."""
    return None if threshold is None else _limit("threshold", threshold, objective)


def _limit(name: str, value: object, objective: Objective) -> float:
    span = {"least": 0.0, "most": 1.0} if isinstance(objective, Reach) else {}
    return real_number(name, value, **span)


def objective_words(objective: Objective) -> str:
    """Write an objective as the call that makes it, with its functions by name."""
    arguments = [
        name_of(value) if field.name in ("goal", "cost") else f"{field.name}={name_of(value)}"
        for field in fields(objective)
        if (value := getattr(objective, field.name)) != field.default
    ]
    return f"{type(objective).__name__}({', '.join(arguments)})"


def name_of(value: object) -> str:
    """Return a function's name, or the `repr` of any other value."""
    return getattr(value, "__name__", None) or repr(value)
