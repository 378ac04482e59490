"""What the engine is asked, and what it answers.

A set of assignments is a *box*: a mask over all options that keeps some of each parameter. A policy
is a box that keeps one option of each controllable parameter and all others; a variant is the
reverse; and `policy & variant` selects a Markov chain.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from typing import NamedTuple, SupportsIndex, TypeAlias

import numpy as np

from smpmc_gym.model.mdp import NONE, Bools, ColoredMDP, Floats, Ints, Measure
from smpmc_gym.model.tree import HOLE, Longs, Node, Tree, has_holes

Box: TypeAlias = Bools


@dataclass(frozen=True, eq=False)
class Rows:
    """The situations in which a policy decides: one row for each observation and memory state."""

    observation: Ints  # [rows]
    features: Longs  # [rows, features + 1]: the last column is the memory state
    action_option: Ints  # [rows, actions]: the option that takes it; NONE if it is not available
    memory_option: Ints  # [rows, memory]: the option that moves there; no columns without memory

    def __len__(self) -> int:
        return len(self.observation)

    @property
    def n_actions(self) -> int:
        return self.action_option.shape[1]

    @property
    def memory(self) -> int:
        return max(1, self.memory_option.shape[1])

    def decisions(self, policy: Box) -> tuple[Longs, Longs]:
        """Return the action and the next memory state of each row."""
        actions = (policy[self.action_option] & (self.action_option != NONE)).argmax(axis=1)
        if self.memory == 1:
            return actions, np.zeros_like(actions)
        return actions, policy[self.memory_option].argmax(axis=1)

    def options_against(self, template: Node) -> Ints:
        """Return the options that decide otherwise than a template does."""
        tree = Tree.of(template)
        leaves, against = tree.leaves(self.features), []
        is_fixed = tree.action[leaves] != HOLE.action
        columns = (self.action_option, tree.action), (self.memory_option, tree.next_memory)
        for options, picks in columns:
            is_other = np.arange(options.shape[1]) != picks[leaves, None]
            against.append(options[is_other & is_fixed[:, None] & (options != NONE)])
        return np.concatenate(against)


@dataclass(frozen=True, eq=False)
class Exclusion:
    """Options that a policy may not pick."""

    name: str
    options: Ints


@dataclass(frozen=True, eq=False)
class CostLimit:
    """A ceiling on the summed costs of the options that a policy picks."""

    name: str
    cost: Floats  # [options]: 0 for those of uncontrollable parameters
    limit: float


@dataclass(frozen=True, eq=False)
class Assertion:
    """A formula in SMT-LIB over Boolean constants, one named `option_name(i)` for each option.

    If it names uncontrollable parameters, a policy answers for just the variants with which it
    makes the formula true, and there must be one.
    """

    name: str
    script: str
    parameters: tuple[int, ...]


Constraint: TypeAlias = Exclusion | CostLimit | Assertion


def option_name(option: SupportsIndex) -> str:
    """Return the name of the Boolean constant that says whether an option is picked."""
    return f"o!{option}"


@dataclass(frozen=True, eq=False)
class Condition:
    """A side condition: a second value, which must reach a threshold in each variant or on average.

    The model has the parameters of the problem's, and states, horizons and a measure of its own.
    The threshold is a floor if that measure is maximized, and else a ceiling.
    """

    name: str
    mdp: ColoredMDP
    threshold: float
    strict: bool = False
    """Whether a value that equals the threshold fails it."""
    mean: bool = False


def avoiding_masks(name: str, mdp: ColoredMDP) -> Condition:
    """Return the condition that no run of a model takes a masked choice."""
    reward = np.zeros(len(mdp.reward))
    reward[mdp.masked_branches] = 1
    measure = Measure(maximize=False, is_probability=True)
    chance = replace(mdp, reward=reward, measure=measure, masked=None, clock_row=None)
    return Condition(name, replace(chance, clock_reward=np.zeros((0, 0))), 0.0)


class Start(NamedTuple):
    """A policy to begin with. The box may leave parameters open, and the tree must pick the box."""

    box: Box
    tree: Tree | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """A model in which a full assignment leaves one choice in each state, and what is asked of it.

    With `tree`, the size and the threshold that are given select the question as in `synthesize`.
    """

    mdp: ColoredMDP
    rows: Rows | None = None
    """None for a family of chains, whose controllable parameters are not actions."""
    constraints: tuple[Constraint, ...] = ()
    threshold: float | None = None
    strict: bool = False
    """Whether a value that equals the threshold fails it."""
    tree: bool = False
    max_nodes: int | None = None
    max_depth: int | None = None
    template: Node = HOLE
    """Only trees that fill its holes count, and only tables that agree with its other leaves."""
    tolerance: float = 0.0
    conditions: tuple[Condition, ...] = ()
    """Where a model has masked choices, one of these must keep policies off them."""
    mean: bool = False
    """Whether the value is the mean over the variants, rather than the worst."""
    start: Start | None = None
    prefers_quick: bool = False
    """Whether to look, among policies as good and as small, for one whose episodes end sooner."""

    @property
    def has_size(self) -> bool:
        """Whether the tree has a limit on its nodes or its depth."""
        return self.max_nodes is not None or self.max_depth is not None

    @property
    def has_one_tree(self) -> bool:
        """Whether the template leaves nothing open."""
        return self.tree and not has_holes(self.template)

    @property
    def has_horizon(self) -> bool:
        """Whether the objective or a side condition has a limit on steps."""
        return self.mdp.has_horizon or any(part.mdp.has_horizon for part in self.conditions)


class Verdict(enum.StrEnum):
    """A policy was found, it is proved that there is none, or time ran out."""

    SAT = "sat"
    UNSAT = "unsat"
    UNKNOWN = "unknown"


class Proven(NamedTuple):
    """A policy's value, the worst or the mean, in its measure's units, and its worst variant."""

    value: float
    worst_variant: Box


@dataclass(frozen=True, eq=False)
class Solution:
    """A policy that is verified in every variant. Values are in the objective's units."""

    policy: Box
    tree: Tree | None
    value: float
    worst_variant: Box
    witnesses: tuple[Box, ...]
    bound: float
    optimal: bool
    minimal: bool
    conditions: tuple[Proven, ...] = ()
    """One for each of the problem's, in order."""


@dataclass(frozen=True)
class Outcome:
    """How a search ended. There is a solution exactly if the verdict is `SAT`."""

    verdict: Verdict
    solution: Solution | None = None
    contradiction: tuple[str, ...] = ()
    """The names of constraints that no policy meets together, where that is why there is none."""
