"""How much of a model there is to play, and how much of that has been played."""

from __future__ import annotations

import random
from collections.abc import Iterator, Sequence

import numpy as np

from smpmc_gym.envs.record import Assignment
from smpmc_gym.export.conformance.view import selected
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.model.mdp import END, START, Bools, ColoredMDP, gather, owners

_MOST_COUNTED, _MOST_LAYERS = 2_000_000, 2_000
_FRUITLESS_VARIANTS = 30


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
    has_witnesses = bool(closed) and closed == set(model.complete)
    return closed == tried and (model.ledger.has_whole_chain or has_witnesses)


def n_playable(model: FamilyModel) -> int:
    """Return a bound on the branches to play. With a clock, each counts once for each time."""
    mdp, ledger = model.mdp, model.ledger
    if not model.notes.has_clock:
        return len(mdp.target) - len(mdp.masked_branches)
    ledger.n_timed = ledger.n_timed or _n_timed(mdp)
    return ledger.n_timed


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
    model: FamilyModel, known: Sequence[Assignment], chance: random.Random
) -> Iterator[Assignment]:
    """Yield variants with an unplayed branch: known ones, and then ones made to fit its colour."""
    ledger, count = model.ledger, -1
    for assignment in known:
        if count != len(ledger.played):
            count, is_open = len(ledger.played), _has_unplayed(model)
        if is_open[selected(model.mdp, assignment)].any():
            yield assignment
        else:
            ledger.tried["new_branches", assignment] = True
    fruitless = 0 if model.is_whole and len(known) < model.family.size else _FRUITLESS_VARIANTS
    while fruitless < _FRUITLESS_VARIANTS and len(choices := np.flatnonzero(_has_unplayed(model))):
        count = len(ledger.played)
        yield _fitting(model, int(chance.choice(choices)), chance)  # type: ignore[arg-type]
        fruitless = 0 if len(ledger.played) > count else fruitless + 1


def _has_unplayed(model: FamilyModel) -> Bools:
    """Return for each choice whether one of its branches is still to be played."""
    mdp = model.mdp
    is_unplayed = np.ones(len(mdp.target), np.bool_)
    is_unplayed[list(model.ledger.played)] = is_unplayed[mdp.masked_branches] = False
    return np.logical_or.reduceat(is_unplayed, mdp.branch_start[:-1])


def _fitting(model: FamilyModel, choice: int, chance: random.Random) -> Assignment:
    """Return a random variant in which a choice's colour holds, if one is found at once."""
    mdp, (any_variant,) = model.mdp, model.sample_variants(1, chance)
    options, parameter_of = list(any_variant), owners(mdp.option_start)
    for literal in mdp.color_literal[mdp.color_start[choice] : mdp.color_start[choice + 1]]:
        option = chance.choice(
            mdp.literal_option[slice(*mdp.literal_start[literal : literal + 2])].tolist()
        )
        options[parameter_of[option]] = int(option - mdp.option_start[parameter_of[option]])
    return tuple(options) if model.family.is_variant(options) else any_variant
