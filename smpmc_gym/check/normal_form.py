"""Turn a colored MDP into the one form that kernels solve: maximize a total reward.

A cost is negated, a discount becomes a chance of ending, and a probability is the reward 1 at the
goal. Whether a probability is exactly 0 or 1 must not rest on rounding, so those questions get
forms whose rewards are 0 or infinite, which graph analysis decides alone.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from smpmc_gym.check import loops
from smpmc_gym.check.graph import Colors, Graph
from smpmc_gym.check.horizon import NO_CLOCK, Clock
from smpmc_gym.check.meter import Meter
from smpmc_gym.check.solving import Frame
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.mdp import END, NONE, START, ColoredMDP, Floats, offsets, owners


def sign(mdp: ColoredMDP) -> float:
    """Return the factor between the objective's units and the normal form."""
    return 1.0 if mdp.measure.maximize else -1.0


def values(mdp: ColoredMDP, meter: Meter) -> SubMDP:
    """Return the form whose value is `sign(mdp)` times the objective's."""
    endless = sign(mdp) * math.inf if mdp.measure.must_end else 0.0
    return _form(mdp, sign(mdp) * mdp.reward, endless, _clock(mdp), meter)


def surely(mdp: ColoredMDP, meter: Meter) -> SubMDP:
    """Return the form that is worth 0 where the probability is 1, else `-sign(mdp)` infinity."""
    penalty = -sign(mdp) * math.inf
    fails = (mdp.target == END) & (mdp.reward == 0)
    return _form(mdp, np.where(fails, penalty, 0.0), penalty, NO_CLOCK, meter)


def possibly(mdp: ColoredMDP, meter: Meter) -> SubMDP:
    """Return the form that is worth 0 where the probability is 0, else `sign(mdp)` infinity."""
    prize, clock = sign(mdp) * math.inf, _clock(mdp)
    clock = clock._replace(reward=np.where(clock.reward != 0, prize, 0.0))
    return _form(mdp, np.where(mdp.reward > 0, prize, 0.0), 0.0, clock, meter)


def gains(mdp: ColoredMDP, meter: Meter) -> SubMDP:
    """Return the form that is worth infinity where a loop through a gain can go on for ever."""
    form = _form(mdp, (sign(mdp) * mdp.reward > 0).astype(np.float64), 0.0, NO_CLOCK, meter)
    return _whole(replace(form.frame, only_infinities=True), form.graph)


def smoothed(form: SubMDP, discount: float) -> SubMDP:
    """Return a discounted stand-in with finite values, which tell near misses from far ones."""
    frame, part = form.frame, form.graph
    factor = np.full(len(part.leak), discount)
    factor[: part.choice_start[START + 1]] = 1
    discounted = part._replace(
        probability=part.probability * np.repeat(factor, np.diff(part.branch_start)),
        leak=1 - factor + factor * part.leak,
    )
    if frame.endless != 0:  # A step more is a step towards never ending.
        step = math.copysign(frame.scale, frame.endless) * (1 - factor)
        discounted = discounted._replace(reward=part.reward + step)
    if len(frame.clock.row):
        first_step = np.append(frame.clock.reward[:, 0], 0.0)[frame.clock.row[part.origin]]
        discounted = discounted._replace(reward=discounted.reward + first_step)
    unlimited = np.full_like(frame.horizon, NONE)
    frame = replace(frame, clock=NO_CLOCK, horizon=unlimited, horizons=(NONE,), endless=0.0)
    return _whole(replace(frame, always_ends=True), discounted)


def _form(mdp: ColoredMDP, reward: Floats, endless: float, clock: Clock, meter: Meter) -> SubMDP:
    part = _graph(mdp, reward)
    is_finite = np.isfinite(part.reward)
    only_infinities = not part.reward[is_finite].any() and not len(clock.row)
    frame = Frame(
        colors=_colors(mdp),
        clock=clock,
        horizon=mdp.horizon,
        horizons=tuple(np.unique(mdp.horizon).tolist()),
        endless=endless,
        always_ends=bool(is_finite.all()) and not _has_endless_run(part),
        only_infinities=only_infinities,
        scale=mdp.typical_reward,
        meter=meter,
    )
    return _whole(frame, part)


def _whole(frame: Frame, part: Graph) -> SubMDP:
    return SubMDP(frame, part, np.full(len(part.choice_start) - 1, NONE, np.int32))


def _graph(mdp: ColoredMDP, reward: Floats) -> Graph:
    first_step, ends = mdp.choice_start[START + 1], mdp.target == END
    discount = np.full(mdp.n_choices, mdp.measure.discount)
    discount[:first_step] = 1
    probability, goes_on = mdp.probability, ~ends
    if mdp.measure.discount < 1:
        probability = probability * np.repeat(discount, np.diff(mdp.branch_start))
        goes_on &= probability > 0

    def by_choice(terms: Floats) -> Floats:
        return np.add.reduceat(terms, mdp.branch_start[:-1])

    kept = np.add.reduceat(goes_on, mdp.branch_start[:-1], dtype=np.int32)
    return Graph(
        choice_start=mdp.choice_start.astype(np.uint32),
        branch_start=offsets(kept).astype(np.uint32),
        target=mdp.target[goes_on].astype(np.uint32),
        probability=probability[goes_on],
        reward=by_choice(mdp.probability * reward),
        leak=1 - discount + discount * by_choice(mdp.probability * ends),
        origin=np.arange(mdp.n_choices, dtype=np.uint32),
    )


def _has_endless_run(part: Graph) -> bool:
    stay, scheduler = np.full((2, len(part.choice_start) - 1), NONE, np.int32)
    return loops.settle_loops(part, math.inf, np.ones(len(part.leak), np.bool_), stay, scheduler)


def _colors(mdp: ColoredMDP) -> Colors:
    parameter = owners(mdp.option_start)[mdp.literal_option[mdp.literal_start[:-1]]]
    fields = mdp.color_start, mdp.color_literal, mdp.literal_start, mdp.literal_option
    return Colors(*(field.astype(np.uint32) for field in (*fields, parameter, mdp.option_start)))


def _clock(mdp: ColoredMDP) -> Clock:
    """Average the branches' rows within each choice. Choices with the same mix share a row."""
    if mdp.clock_row is None or not (mdp.clock_row != NONE).any():
        return NO_CLOCK
    choice = owners(mdp.branch_start)
    mixes: dict[int, list[tuple[int, float]]] = {}
    for branch in np.flatnonzero(mdp.clock_row != NONE):
        mixes.setdefault(choice[branch], []).append(
            (mdp.clock_row[branch], mdp.probability[branch])
        )
    numbers: dict[tuple[tuple[int, float], ...], int] = {}
    row = np.full(mdp.n_choices, NONE, np.int32)
    for owner, mix in mixes.items():
        row[owner] = numbers.setdefault(tuple(mix), len(numbers))
    reward = [sum(weight * mdp.clock_reward[r] for r, weight in mix) for mix in numbers]
    return Clock(row, sign(mdp) * np.array(reward, np.float64))
