"""`Mission`, with which users say what is to happen in an episode, and in what order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import gymnasium as gym
import numpy as np

from smpmc_gym._arguments import function
from smpmc_gym.envs.staged import FeaturePlace, Staged
from smpmc_gym.envs.stateless import Stateless
from smpmc_gym.errors import ExportError
from smpmc_gym.export.replay.script import Refusal
from smpmc_gym.export.setup.spaces import describe
from smpmc_gym.missions import code
from smpmc_gym.missions.automaton import smallest_automaton
from smpmc_gym.missions.formula import Subformula, is_operator, parse
from smpmc_gym.model.objectives import Step
from smpmc_gym.policy.features import Category
from smpmc_gym.policy.spaces import MOST_ENTRIES, Group, Numbers, Space

Label: TypeAlias = Callable[[Step], object]

_EXAMPLE = 'lambda step: step.features["row"] == 0'


class Mission:
    """A task in stages: a formula of LTL on finite traces, over the steps of an episode.

    Pass it to a family as `mission=`. An episode then ends with the reward 1 at the first step that
    fulfils the formula, and with 0 once nothing can. The policy gets one more feature, `stage`.

    Args:
        formula: Labels, joined by `F` (at some step), `G` (at every step), `X` (at the next step),
            `!`, `U` (until), `&`, `|` and `->`. Those that are named first bind most strongly.
        **labels: For each name, a function that says whether it holds of a `Step`.

    Attributes:
        formula: Its text.
        labels: The functions that the formula names, in the order in which it first does.
        n_stages: The states of the smallest automaton. An episode starts at 0.

    Raises:
        ValueError: The formula has a mistake, asks for nothing to happen, contradicts itself, or
            needs over 10,000 states.

    Example:
        Mission("F(key & F door) & G !lava", key=has_key, door=at_door, lava=in_lava)
    """

    def __init__(self, formula: str, **labels: Label) -> None:
        if not isinstance(formula, str):
            raise TypeError(f'formula must be text, such as "F goal", not {formula!r:.80}.')
        for name, label in labels.items():
            function(f"The label {name}", label, example=_EXAMPLE)
            if is_operator(name) or not name.isidentifier():
                raise ValueError(
                    f"A label cannot be called {name!r}. Use a word, but F, G, X or U."
                )
        self.formula = " ".join(formula.split())
        try:
            parsed = parse(formula, labels)
            _check_that_it_asks(parsed, self.formula)
            self.labels = {name: labels[name] for name in _labels_in(parsed)}
            self._automaton = smallest_automaton(parsed, list(self.labels))
        except RecursionError:
            raise ValueError("The mission is nested too deeply. Split it into several.") from None
        self.n_stages = len(self._automaton.first)

    @classmethod
    def in_order(cls, *goals: Label, avoid: Label | None = None) -> Mission:
        """Return the mission to meet each goal in turn, and on no step to meet `avoid`.

        The labels are `goal1`, `goal2` and so on, and the stage counts the goals that were met.
        One step may meet several.
        """
        if not goals:
            raise ValueError(f"in_order needs at least one goal, such as {_EXAMPLE}.")
        labels = {f"goal{number}": goal for number, goal in enumerate(goals, start=1)}
        formula = " & ".join(f"F({name}" for name in labels) + ")" * len(labels)
        if avoid is None:
            return cls(formula, **labels)
        return cls(f"{formula} & G !avoid", **labels, avoid=avoid)

    def wrap(self, env: gym.Env) -> gym.Env:
        """Return an environment with this mission, as a family with `mission=` makes it."""
        labels = tuple(Stateless(f, f"The label {name}") for name, f in self.labels.items())
        return Staged(env, self._automaton, labels, _feature_places(env))

    def to_c(self) -> str:
        """Return the automaton as C99, with the function `mission_next(stage, labels)`."""
        return code.c_source(self.formula, list(self.labels), self._automaton)

    def to_python(self) -> str:
        """Return the automaton as a module, with the function `next_stage(stage, labels)`."""
        return code.python_source(self.formula, list(self.labels), self._automaton)

    def __repr__(self) -> str:
        return f"Mission({self.formula!r})"


def _labels_in(formula: Subformula) -> Iterator[str]:
    if not formula.operands:
        yield formula.word
    for operand in formula.operands:
        yield from _labels_in(operand)


def _check_that_it_asks(formula: Subformula, text: str) -> None:
    if _holds_of_no_steps(formula):
        raise ValueError(
            f"The mission {text!r:.200} asks for nothing to happen: it holds before any step. "
            f'Add a goal, as in "F goal & G !crash". To bound a risk, pass '
            f"constraints=[AtMost(Reach(crash), 0.01)]."
        )


def _holds_of_no_steps(formula: Subformula) -> bool:
    if formula.word not in ("!", "&", "|", "->"):
        return formula.word == "G"
    first, *rest = map(_holds_of_no_steps, formula.operands)
    if formula.word == "&":
        return first and rest[0]
    return any([first if formula.word == "|" else not first, *rest])


def _feature_places(env: gym.Env) -> dict[str, FeaturePlace]:
    """Return where in an observation each of the environment's own features is."""
    try:
        description = describe(env, MOST_ENTRIES)
    except Refusal as refusal:
        raise ExportError(f"{type(env.unwrapped).__name__} {refusal}.") from None
    entries, places = list(_entries_of(description.observation_space)), {}
    for column in description.named_columns:
        names = column.categories or ()
        categories = tuple(Category.among(names, number) for number in range(len(names)))
        path, kind = entries[column.entry]
        places[column.name] = FeaturePlace(
            path, kind, column.offset, column.divisor, column.modulus, categories
        )
    return places


def _entries_of(
    space: Space, path: tuple[str | int, ...] = ()
) -> Iterator[tuple[tuple[str | int, ...], str]]:
    """Yield the keys that lead to each entry of a value, and its kind."""
    if isinstance(space, Group):
        for key, part in zip(space.names or range(len(space.parts)), space.parts, strict=True):
            yield from _entries_of(part, (*path, key))
    elif isinstance(space, Numbers):
        kind = space.dtype if space.is_float else "int"
        yield from (((*path, *index), kind) for index in np.ndindex(space.shape))
    else:
        yield path, "str"
