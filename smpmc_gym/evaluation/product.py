"""A family's model under a controller: one choice in each state of each variant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from smpmc_gym.evaluation.controller import Allowed, Controller, Spread, Unverifiable
from smpmc_gym.model.admitted import Admitted, Listed
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import END, NONE, START, Bools, ColoredMDP, Ints, gather, offsets, owners

MAX_STATES = 2_000_000


class MasksDiffer(Unverifiable):
    """The agent reads masks, and those of one state differ between variants."""


def product(
    mdp: ColoredMDP, controller: Controller, variant: Sequence[int] | None = None
) -> ColoredMDP:
    """Pair states with memory states, as far as the branches of one or any variant lead."""
    search = _Search(mdp, controller, None if variant is None else _choices_of(mdp, variant))
    pairs = sorted(search.run().items())
    choices = np.array([choice for _, row in pairs for choice, _ in row], np.int32)
    branches = [branches for _, row in pairs for _, branches in row]
    origin, target, weight = np.array([b for row in branches for b in row]).reshape(-1, 3).T
    origin = origin.astype(np.int64)
    color_start, literals = gather(mdp.color_start, choices)
    return replace(
        mdp,
        choice_start=offsets(np.array([len(row) for _, row in pairs])),
        observation=np.full(len(pairs), NONE, np.int32),
        branch_start=offsets(np.array([len(row) for row in branches])),
        action=np.full(len(choices), NONE, np.int32),
        color_start=color_start,
        color_literal=mdp.color_literal[literals],
        target=target.astype(np.int32),
        probability=mdp.probability[origin] * weight,
        reward=mdp.reward[origin],
        clock_row=None if mdp.clock_row is None else mdp.clock_row[origin],
        admitted=mdp.admitted if variant is None else _only(mdp, variant),
        masked=None if mdp.masked is None else mdp.masked[choices],
    )


def _only(mdp: ColoredMDP, variant: Sequence[int]) -> Admitted:
    return Listed([len(parameter.options) for parameter in mdp.parameters], [variant])


def _choices_of(mdp: ColoredMDP, variant: Sequence[int]) -> Bools:
    """Return for each choice whether its colour holds in a variant."""
    is_picked = Space(mdp).variant(variant)[mdp.literal_option]
    holds = np.bincount(owners(mdp.literal_start), is_picked, len(mdp.literal_start) - 1) > 0
    return np.bincount(owners(mdp.color_start), ~holds[mdp.color_literal], mdp.n_choices) == 0


_Branch = tuple[int, int, float]
"""A branch of the model, the pair that it leads to, and the share of its probability."""
_Choice = tuple[int, list[_Branch]]


class _Search:
    """Depth first, so that a memory that grows without end meets its limit soon."""

    def __init__(self, mdp: ColoredMDP, controller: Controller, kept: Bools | None) -> None:
        self._mdp = mdp
        self._kept = kept
        self._controller = controller
        self._numbers = {(START, 0): START}
        self._waiting = [(START, 0)]

    def run(self) -> dict[int, list[_Choice]]:
        found = {}
        while self._waiting:
            pair = self._waiting.pop()
            found[self._numbers[pair]] = self._choices(*pair)
        return found

    def _choices(self, state: int, memory: int) -> list[_Choice]:
        first, last = self._mdp.choice_start[state : state + 2]
        choices = np.arange(first, last)
        choices = choices if self._kept is None else choices[self._kept[first:last]]
        spread = self._controller.start
        if state != START:
            seen, allowed = int(self._mdp.observation[state]), self._allowed(choices)
            action, spread = self._controller.decide(seen, memory, allowed)
            choices = choices[self._mdp.action[choices] == action]
        return [(choice, self._branches(choice, spread)) for choice in choices.tolist()]

    def _allowed(self, choices: Ints) -> Allowed:
        if not self._controller.takes_masks:
            return None
        actions, masked = self._mdp.action[choices], self._mdp.masked
        is_masked = np.zeros(len(choices), np.bool_) if masked is None else masked[choices]
        allowed = set(actions[~is_masked].tolist())
        if not allowed.isdisjoint(actions[is_masked].tolist()):
            raise MasksDiffer(
                "The agent reads action masks, and these depend on the variant. To verify it in "
                "each variant, raise max_variants to the size of the family. Or use evaluate."
            )
        return tuple(sorted(allowed))

    def _branches(self, choice: int, spread: Spread) -> list[_Branch]:
        first, last = self._mdp.branch_start[choice : choice + 2].tolist()
        branches = []
        for branch, target in enumerate(self._mdp.target[first:last].tolist(), first):
            if target == END:
                branches.append((branch, END, 1.0))
            else:
                branches += [(branch, self._number((target, m)), share) for m, share in spread]
        return branches

    def _number(self, pair: tuple[int, int]) -> int:
        if pair not in self._numbers:
            if len(self._numbers) >= MAX_STATES:
                raise Unverifiable(
                    f"The environment and the agent's memory have over {MAX_STATES:,} states "
                    "together, which is too many to verify. Use evaluate."
                )
            self._numbers[pair] = len(self._numbers)
            self._waiting.append(pair)
        return self._numbers[pair]
