"""A family's model under a controller: one choice in each state of each variant.

A state of the product is one of the model with the decision that the controller has made there.
The decision is drawn on arrival, so a controller that draws takes no step for that, and the choices
of its actions keep their own colours.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.evaluation.controller import Allowed, Controller, Unverifiable
from smpmc_gym.model.boxes import Space, enabled_choices
from smpmc_gym.model.mdp import END, NONE, START, Bools, ColoredMDP, Floats, Ints, offsets
from smpmc_gym.model.problem import Box
from smpmc_gym.model.tree import Leaf

MAX_STATES = 2_000_000


class MasksDiffer(Unverifiable):
    """The agent reads masks, and those of one state differ between variants."""


class Product(NamedTuple):
    """A model under a controller, with the chance of the environment apart from the agent's."""

    skeleton: ColoredMDP
    """Its probabilities are copied from the model, where they may stand for polynomials."""
    shares: Floats
    """[branches]: the probability of the decision that each arrives at."""

    @property
    def mdp(self) -> ColoredMDP:
        """The chains, for a model whose probabilities are plain numbers."""
        return replace(self.skeleton, probability=self.skeleton.probability * self.shares)


def product(
    mdp: ColoredMDP, controller: Controller, deadline: Deadline, max_variants: int = 0
) -> Product:
    """Pair states with decisions, as far as the branches of any variant lead.

    Variants share these pairs. But where the controller reads masks that differ between them, each
    of up to `max_variants` variants gets pairs of its own, which only its start leads to.
    """
    space, search = Space(mdp), _Search(mdp, controller, deadline)
    try:
        search.run(None)
        return search.model()
    except MasksDiffer:
        if space.n_variants(space.everything()) > max_variants:
            raise
    search = _Search(mdp, controller, deadline)
    variants = list(map(space.variant, space.assignments(space.everything())))
    for variant in variants:
        search.run(enabled_choices(mdp, variant))
    skeleton, shares = search.model()
    return Product(_with_own_starts(skeleton, variants), shares)


def _with_own_starts(mdp: ColoredMDP, variants: list[Box]) -> ColoredMDP:
    """Colour each choice of the start with one variant, by a new literal for each option."""
    options = np.arange(mdp.option_start[-1], dtype=np.int32)
    literals = len(mdp.literal_start) - 1 + np.nonzero(variants)[1]
    counts = np.diff(mdp.color_start)
    counts[: len(variants)] = len(mdp.parameters)
    others = mdp.color_literal[mdp.color_start[len(variants)] :]
    return replace(
        mdp,
        color_start=offsets(counts),
        color_literal=np.append(literals, others).astype(np.int32),
        literal_start=np.append(mdp.literal_start, mdp.literal_start[-1] + 1 + options),
        literal_option=np.append(mdp.literal_option, options),
    )


_Branch = tuple[int, int, float]
"""A branch of the model, the pair that it leads to, and the share of its probability."""
_Choice = tuple[int, list[_Branch]]


class _Search:
    """Finds the pairs depth first, so that a memory that grows without end meets its limit soon."""

    def __init__(self, mdp: ColoredMDP, controller: Controller, deadline: Deadline) -> None:
        self._mdp, self._controller, self._deadline = mdp, controller, deadline
        self._states = [START]
        self._rows: list[list[_Choice]] = [[]]
        """With `_states`, the state and the choices of each pair."""

    def run(self, kept: Bools | None) -> None:
        """Add pairs for all that the start leads to, by the choices that are kept."""
        start = START, Leaf(NONE)
        self._kept, self._numbers, self._waiting = kept, {start: START}, [start]
        self._arrivals: dict[tuple[int, int], list[tuple[int, float]]] = {}
        while self._waiting:
            self._deadline.check()
            pair = self._waiting.pop()
            self._rows[self._numbers[pair]] += self._choices(*pair)

    def model(self) -> Product:
        """Return the model whose states are the pairs."""
        choices = np.array([choice for row in self._rows for choice, _ in row], np.int32)
        branches = [branches for row in self._rows for _, branches in row]
        origin, target, weight = np.array([b for row in branches for b in row]).reshape(-1, 3).T
        taken = self._mdp.take(
            choices,
            states=(offsets(np.array(list(map(len, self._rows)))), np.array(self._states)),
            branches=(offsets(np.array(list(map(len, branches)))), origin.astype(np.int64)),
        )
        return Product(replace(taken, target=target.astype(np.int32)), weight)

    def _choices(self, state: int, decision: Leaf) -> list[_Choice]:
        choices = self._kept_in(state)
        if state != START:
            choices = choices[self._mdp.action[choices] == decision.action]
        return [
            (choice, self._branches(choice, decision.next_memory)) for choice in choices.tolist()
        ]

    def _kept_in(self, state: int) -> Ints:
        first, last = self._mdp.choice_start[state : state + 2]
        choices = np.arange(first, last)
        return choices if self._kept is None else choices[self._kept[first:last]]

    def _arrival(self, state: int, memory: int) -> list[tuple[int, float]]:
        """Return the pairs that a branch to a state is split among, each with its share."""
        if state == END:
            return [(END, 1.0)]
        if (state, memory) not in self._arrivals:
            seen, allowed = int(self._mdp.observation[state]), self._allowed(state)
            decisions = self._controller.decide(seen, memory, allowed)
            self._arrivals[state, memory] = [(self._number((state, d)), p) for d, p in decisions]
        return self._arrivals[state, memory]

    def _allowed(self, state: int) -> Allowed:
        if not self._controller.takes_masks:
            return None
        choices = self._kept_in(state)
        actions, masked = self._mdp.action[choices], self._mdp.masked
        is_masked = np.zeros(len(choices), np.bool_) if masked is None else masked[choices]
        allowed = set(actions[~is_masked].tolist())
        if not allowed.isdisjoint(actions[is_masked].tolist()):
            raise MasksDiffer(
                "The agent reads action masks, and these depend on the variant. To verify it in "
                "each variant, raise max_variants to the size of the family. Or use evaluate."
            )
        return tuple(sorted(allowed))

    def _branches(self, choice: int, memory: int) -> list[_Branch]:
        first, last = self._mdp.branch_start[choice : choice + 2].tolist()
        targets = enumerate(self._mdp.target[first:last].tolist(), first)
        return [(branch, *pair) for branch, to in targets for pair in self._arrival(to, memory)]

    def _number(self, pair: tuple[int, Leaf]) -> int:
        if pair not in self._numbers:
            if len(self._states) >= MAX_STATES:
                raise Unverifiable(
                    f"The environment and the agent's memory have over {MAX_STATES:,} states "
                    "together, which is too many to verify. Use evaluate."
                )
            self._numbers[pair] = len(self._states)
            self._states.append(pair[0])
            self._rows.append([])
            self._waiting.append(pair)
        return self._numbers[pair]
