"""How much of a model there is to play, and how much of that has been played."""

from __future__ import annotations

import functools
import math
import operator
import random
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.record import Assignment
from smpmc_gym.export.conformance.view import selected
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.model.mdp import END, NONE, START, Bools, ColoredMDP, gather, owners

_MOST_COUNTED, _MOST_LAYERS = 2_000_000, 2_000
_MOST_TRACED, _MOST_BITS = 100_000, 10_000
"""The most branches, and variants, for which it is worked out which variant reaches which."""
_FRUITLESS_VARIANTS = 8


def audited_share(models: Sequence[FamilyModel]) -> float:
    """Return the share of the models' branches that were played. It is never overstated."""
    played = [len(m.ledger.timed if m.notes.has_clock else m.ledger.played) for m in models]
    totals = [
        count if is_played_out(model) else max(n_playable(model), count)
        for model, count in zip(models, played, strict=True)
    ]
    return sum(played) / max(sum(totals), 1)


def is_played_out(model: FamilyModel) -> bool:
    """Whether the audits have found that no variant can reach an unplayed branch.

    Of a model that is not whole, that is the agent's chain and the witnesses that were audited.
    """
    names = ("each_time",) if model.notes.has_clock else ("each_branch", "new_branches")
    tried = {variant for _, variant in model.ledger.tried}
    closed = {v for (name, v), is_done in model.ledger.tried.items() if is_done and name in names}
    if model.is_whole:
        return len(closed) == model.family.size
    if model.ledger.has_whole_chain is None:
        return bool(closed) and closed == model.complete
    return model.ledger.has_whole_chain and closed == tried


def n_playable(model: FamilyModel) -> int:
    """Return a bound on the branches to play. With a clock, each counts once for each time."""
    mdp, ledger = model.mdp, model.ledger
    if not model.notes.has_clock:
        return ledger.n_reachable or len(mdp.target) - len(mdp.masked_branches)
    ledger.n_timed = ledger.n_timed or _n_timed(mdp)
    return ledger.n_timed


def most_playable(models: Sequence[FamilyModel]) -> int:
    """Return `n_playable` for the largest of some models, which are played together."""
    return max(map(n_playable, models))


def _n_timed(mdp: ColoredMDP) -> int:
    """Count the branches of the states at each time, whatever their colours."""
    layer, total, left = np.array([START]), 0, int(mdp.horizon.max()) + 1
    for _ in range(min(left, _MOST_LAYERS)):
        choices = gather(mdp.choice_start, layer)[1]
        choices = choices if mdp.masked is None else choices[~mdp.masked[choices]]
        targets = mdp.target[gather(mdp.branch_start, choices)[1]]
        total, left, following = total + len(targets), left - 1, np.unique(targets[targets != END])
        if np.array_equal(layer, following):
            return total + left * len(targets)
        if total > _MOST_COUNTED:
            break
        layer = following
    return total + left * len(mdp.target)


def unplayed_variants(
    model: FamilyModel, known: Sequence[Assignment], deadline: Deadline
) -> Iterator[Assignment]:
    """Yield variants that have an unplayed branch, while the caller plays them."""
    if model.is_whole and len(known) < model.family.size and len(model.mdp.target) <= _MOST_TRACED:
        yield from _covering_variants(model, deadline)
        return
    mdp, tried, is_unplayed = model.mdp, model.ledger.tried, _unplayed(model)
    for assignment in (each for each in known if ("new_branches", each) not in tried):
        deadline.check()
        if is_unplayed[gather(mdp.branch_start, selected(mdp, assignment))[1]].any():
            yield assignment
            is_unplayed = _unplayed(model)
        else:
            tried["new_branches", assignment] = True


def _unplayed(model: FamilyModel) -> Bools:
    is_unplayed = np.ones(len(model.mdp.target), np.bool_)
    is_unplayed[list(model.ledger.played)] = is_unplayed[model.mdp.masked_branches] = False
    return is_unplayed


def _covering_variants(model: FamilyModel, deadline: Deadline) -> Iterator[Assignment]:
    """Yield few of very many variants that together reach all branches, chosen greedily."""
    mdp, ledger = model.mdp, model.ledger
    if len(ledger.played) == (ledger.n_reachable or len(mdp.target)):
        return
    variants = model.sample_variants(_MOST_BITS, random.Random(0))
    takers = _takers(mdp, variants, deadline)
    left = {b: bits for c, bits in takers.items() for b in range(*mdp.branch_start[c : c + 2])}
    if len(variants) == model.family.size:
        ledger.n_reachable = len(left)
    fruitless = 0
    while left := {b: bits for b, bits in left.items() if bits and b not in ledger.played}:
        common, before = -1, len(ledger.played)
        for bits in left.values():
            common = common & bits or common
        yield variants[place := common.bit_length() - 1]
        left = {
            branch: bits & ~(1 << place)
            for branch, bits in left.items()
            if branch not in ledger.played
        }
        if (fruitless := fruitless + (len(ledger.played) == before)) > _FRUITLESS_VARIANTS:
            return


def _takers(mdp: ColoredMDP, variants: Sequence[Assignment], deadline: Deadline) -> dict[int, int]:
    """Return for each choice the variants that can take it within the horizon, as bits."""
    holds, takers = _holders(mdp, variants), dict[int, int]()
    seen = new = {START: (1 << len(variants)) - 1}
    choice_start, branch_start, target = (
        mdp.choice_start.data,
        mdp.branch_start.data,
        mdp.target.data,
    )
    steps_left = math.inf if NONE in mdp.horizon else int(mdp.horizon.max())
    while new and steps_left >= 0:
        layer, new, steps_left = new, {}, steps_left - 1
        for state, arriving in list(layer.items()):
            deadline.check()
            for choice in range(choice_start[state], choice_start[state + 1]):
                if bits := arriving & holds(choice):
                    takers[choice] = takers.get(choice, 0) | bits
                    for to in target[branch_start[choice] : branch_start[choice + 1]]:
                        if to != END and (fresh := bits & ~seen.get(to, 0)):
                            seen[to], new[to] = seen.get(to, 0) | fresh, new.get(to, 0) | fresh
    return takers


def _holders(mdp: ColoredMDP, variants: Sequence[Assignment]) -> Callable[[int], int]:
    """Return a function that gives the variants in which a choice holds and is allowed, as bits."""
    options, parameter_of = np.array(variants) + mdp.option_start[:-1], owners(mdp.option_start)

    @functools.cache
    def of_literal(literal: int) -> int:
        own = mdp.literal_option[mdp.literal_start[literal] : mdp.literal_start[literal + 1]]
        picks = np.isin(options[:, parameter_of[own[0]]], own)
        return int.from_bytes(np.packbits(picks, bitorder="little").tobytes(), "little")

    @functools.cache
    def of_choice(choice: int) -> int:
        literals = mdp.color_literal.data[mdp.color_start[choice] : mdp.color_start[choice + 1]]
        is_masked = mdp.masked is not None and mdp.masked[choice]
        return functools.reduce(operator.and_, map(of_literal, literals), 0 if is_masked else -1)

    return of_choice
