"""What exploring needs of a model, whether it is a PRISM program or a DRN file."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

from smpmc_gym.formats.sketch.colors import Cases
from smpmc_gym.formats.sketch.scope import Scope
from smpmc_gym.formats.sketch.terms import Term
from smpmc_gym.model.mdp import Parameter
from smpmc_gym.model.tree import Longs

UNLABELLED = "[]"

Branches: TypeAlias = tuple[tuple[int, float], ...]
"""What is added to the state, with its probability, in rising order."""
STAY: Branches = ((0, 1.0),)


class CompiledMove(NamedTuple):
    """What a choice does."""

    branches: Branches
    rewards: tuple[float, ...]
    """One for each property."""
    fault: str | None = None
    """The error to raise if a member of the family can come to take this step."""


Moves: TypeAlias = dict[str, Cases[CompiledMove]]
"""The steps of each action of a state. Their colours may overlap, and may leave gaps."""


class View(NamedTuple):
    """What a policy sees."""

    observation: Longs  # [states]
    feature_names: tuple[str, ...]
    features: Longs  # [observations, features]


class System(Protocol):
    """A family of models whose states are integers."""

    path: Path
    kind: str
    """"dtmc", "mdp" or "pomdp"."""
    holes: tuple[Parameter, ...]
    scope: Scope
    initial: Term
    reward_names: tuple[str, ...]
    unfinished: int
    """The bits that are set in a state that lies within a step. See `PendingChange`."""

    def prepare(self, reward_names: Sequence[str | None], counts_steps: bool) -> None:
        """Say which rewards each property counts, and whether any has a horizon or a discount."""

    def situations(self, states: Sequence[int]) -> Iterable[int]:
        """Return a number for each state. States with the same number have the same moves."""

    def moves(self, situation: int) -> Moves:
        """Return the steps of each action in the states with this number."""

    def finish(self, state: int) -> Cases[CompiledMove]:
        """Return how a state that lies within a step goes on."""

    def view(self, states: Sequence[int]) -> View:
        """Return the observation of each state, and the features of each observation."""

    def describe(self, state: int) -> str:
        """Return a state in the file's own words, for an error."""


def mixed(branches: Iterable[tuple[int, float]]) -> Branches:
    """Add up the probabilities of equal changes."""
    total: dict[int, float] = {}
    for change, probability in branches:
        total[change] = total.get(change, 0.0) + probability
    return tuple(sorted(total.items()))


def fault_of_probabilities(probabilities: Sequence[float]) -> str | None:
    """Say what is wrong with a distribution. Files round, so a sum within 0.001 of 1 will do."""
    if not abs(sum(probabilities) - 1) <= 1e-3:
        return f"the probabilities sum to {sum(probabilities):g}"
    return f"a probability is {min(probabilities):g}" if min(probabilities) < -1e-12 else None
