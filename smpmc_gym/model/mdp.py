"""The colored MDP: one model for all policies in all variants."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.model.admitted import Admitted

Ints: TypeAlias = NDArray[np.signedinteger[Any]]
"""Those of a model have 32 bits, which is what the kernels are compiled for."""
Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]

START = 0
"""The first state. Its choices draw the start of an episode: they take no step.

They pay nothing either, but in the model of a regret.
"""
END = -1
"""The target of a branch that ends the episode."""
NONE = -1
"""No action, no observation, no horizon, or no row of `clock_reward`."""


@dataclass(frozen=True, slots=True)
class Parameter:
    """Something that the policy picks (controllable) or that tells variants apart."""

    name: str
    options: tuple[str, ...]
    controllable: bool = False


@dataclass(frozen=True)
class Measure:
    """How the rewards of a run make its value: their discounted sum, in the objective's units."""

    maximize: bool = True
    discount: float = 1.0
    is_probability: bool = False
    """Branches that reach the goal pay 1 and lead to `END`. No other branch pays."""
    must_end: bool = False
    """A run that never ends is worth infinity, as in PRISM's `R [F goal]`."""


@dataclass(frozen=True, eq=False)
class ColoredMDP:
    """States have choices, choices have branches and a colour. All are stored as offsets.

    Options are numbered through all parameters in turn. A literal is a set of options of one
    parameter. A colour is a list of literals, of different parameters, and holds under the
    assignments that pick an option from each.

    Invariant: in a state that an assignment of all parameters can reach, its colours select
    exactly one choice for each action. `with_one_policy` makes the actions parameters too.
    """

    parameters: tuple[Parameter, ...]
    choice_start: Ints  # [states + 1]
    observation: Ints  # [states]: what the policy sees, or NONE
    branch_start: Ints  # [choices + 1]
    action: Ints  # [choices]: counted from 0, or NONE
    color_start: Ints  # [choices + 1], into color_literal
    color_literal: Ints
    literal_start: Ints  # [literals + 1], into literal_option
    literal_option: Ints
    target: Ints  # [branches]: a state other than START, or END; may repeat within a choice
    probability: Floats  # [branches]: positive, and summing to 1 within a choice
    reward: Floats  # [branches]
    horizon: Ints  # [choices of START]: how many steps an episode may take, or NONE
    measure: Measure = Measure()
    clock_row: Ints | None = None  # [branches]: a row of clock_reward, or NONE
    clock_reward: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """[rows, longest horizon]: what a branch pays beside `reward`, by the steps taken before it."""
    admitted: Admitted | None = None
    """Which combinations of the uncontrollable parameters' options are variants. None: all."""
    masked: Bools | None = None
    """[choices]: those that a policy may not take in any state that it reaches. None: no choice.

    A masked choice has one branch, to `END`, which pays nothing.
    """

    @property
    def n_states(self) -> int:
        return len(self.choice_start) - 1

    @property
    def n_choices(self) -> int:
        return len(self.branch_start) - 1

    @property
    def has_horizon(self) -> bool:
        """Whether some variant has a limit on steps."""
        return bool((self.horizon != NONE).any())

    @property
    def first_step(self) -> int:
        """The first branch after those of the start."""
        return int(self.branch_start[self.choice_start[START + 1]])

    @property
    def has_free_steps(self) -> bool:
        """Whether a step can be taken for nothing, so that the value says nothing of the time."""
        steps = slice(self.first_step, None)
        is_free = (self.reward[steps] == 0) & (self.target[steps] != END)
        return self.measure.discount == 1 and self.clock_row is None and bool(is_free.any())

    @cached_property
    def option_start(self) -> Ints:
        """[parameters + 1]: the number of each parameter's first option."""
        return offsets(np.array([len(parameter.options) for parameter in self.parameters]))

    @cached_property
    def controllable(self) -> Bools:
        return np.array([parameter.controllable for parameter in self.parameters], dtype=np.bool_)

    @property
    def variant_parameters(self) -> tuple[Parameter, ...]:
        return tuple(parameter for parameter in self.parameters if not parameter.controllable)

    @property
    def masked_branches(self) -> Ints:
        """The one branch of each masked choice."""
        return self.branch_start[:0] if self.masked is None else self.branch_start[:-1][self.masked]

    @cached_property
    def limit_of_value(self) -> float:
        """The best that an episode can come to if only its last step can gain, else infinity."""
        sign = 1.0 if self.measure.maximize else -1.0
        gains = sign * self.reward
        if (
            self.clock_row is not None
            or self.measure.must_end
            or (gains[self.target != END] > 0).any()
        ):
            return sign * np.inf
        return sign * float(gains.max(initial=0.0))

    @cached_property
    def typical_reward(self) -> float:
        """A positive scale for heuristics: the largest size of a reward, but for outliers."""
        sizes = np.abs(np.append(self.reward, self.clock_reward))
        sizes[self.masked_branches] = 0
        if not len(sizes := sizes[sizes > 0]):
            return 1.0
        sample = sizes[:: len(sizes) // 1000 + 1]
        return float(min(sizes.max(), 1000 * np.sort(sample)[(len(sample) - 1) // 2]))

    def levels(self, is_enabled: Bools | None = None) -> Iterator[Ints]:
        """Yield the branches of the states that are first reached, for each number of steps."""
        states, seen = np.array([START]), np.zeros(self.n_states + 1, np.bool_)
        seen[END] = True
        while len(states):
            choices = gather(self.choice_start, states)[1]
            choices = choices if is_enabled is None else choices[is_enabled[choices]]
            yield (branches := gather(self.branch_start, choices)[1])
            targets = self.target[branches]
            states = np.unique(targets[~seen[targets]])
            seen[states] = True

    def take(
        self,
        choices: Ints,
        *,
        states: tuple[Ints, Ints] | None = None,
        branches: tuple[Ints, Ints] | None = None,
    ) -> ColoredMDP:
        """Return the model with just these choices, each with its colour, action, mask and horizon.

        A choice may be taken more than once. Targets are copied as they are, so a caller that
        gives `states` goes on to replace them.

        Args:
            choices: For each new choice, the one that it copies.
            states: The new `choice_start`, and the state that each new one copies. By default all
                states keep their numbers, and `choices` must be in ascending order.
            branches: The new `branch_start`, and the branch that each new one copies. By default
                each choice keeps all of its own.
        """
        if states is None:
            choice_start = np.searchsorted(choices, self.choice_start).astype(np.int32)
            observation = self.observation
        else:
            choice_start, observation = states[0], self.observation[states[1]]
        branch_start, branch = branches or gather(self.branch_start, choices)
        color_start, entry = gather(self.color_start, choices)
        return replace(
            self,
            choice_start=choice_start,
            observation=observation,
            branch_start=branch_start,
            action=self.action[choices],
            color_start=color_start,
            color_literal=self.color_literal[entry],
            target=self.target[branch],
            probability=self.probability[branch],
            reward=self.reward[branch],
            horizon=self.horizon[choices[: choice_start[START + 1]]],
            clock_row=None if self.clock_row is None else self.clock_row[branch],
            masked=None if self.masked is None else self.masked[choices],
        )


def offsets(counts: NDArray[Any]) -> Ints:
    """Return where each group starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)


def owners(start: Ints) -> Ints:
    """Return the group that each member belongs to."""
    return np.repeat(np.arange(len(start) - 1, dtype=np.int32), np.diff(start))


def gather(start: Ints, groups: NDArray[np.integer]) -> tuple[Ints, Ints]:
    """Return new offsets for the given groups, and their members in that order."""
    counts = start[groups + 1] - start[groups]
    new_start = offsets(counts)
    shift = np.repeat(start[groups] - new_start[:-1], counts)
    return new_start, (np.arange(new_start[-1]) + shift).astype(np.int32)
