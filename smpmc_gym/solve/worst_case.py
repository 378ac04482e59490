"""Find a policy's worst variant by branch and bound over boxes of variants.

With the policy fixed, an opponent who may pick other options of the variant in each state does at
least as much harm as any variant in the box. So its value is a lower bound for them all. A box is
dropped if that bound is no worse than the worst variant known. Otherwise it is split on the
parameter where the opponent's picks disagree most, and a small box is listed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.check import normal_form
from smpmc_gym.check.advice import round_off
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.check.meter import Meter
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.equality import margin
from smpmc_gym.model.mdp import NONE, ColoredMDP, Floats
from smpmc_gym.model.problem import Box

_SLACK = 0.01
"""The share of the margin of equality by which a variant may be worse than the one reported."""
_MOST_LISTED = 512


class Worst(NamedTuple):
    """The lowest value seen so far, and the variant that has it."""

    value: float
    variant: Box


class Verifier:
    """Searches boxes of variants for the one in which a policy does worst.

    Invariant: no variant outside the open boxes is below the cutoff or notably worse than `worst`,
    unless `worst` itself is below the cutoff.
    """

    def __init__(
        self,
        space: Space,
        chains: SubMDP,
        policy: Box,
        worst: Worst,
        cutoff: float = -math.inf,
        admits: Callable[[Box], bool] = lambda _: True,
    ) -> None:
        self.worst = worst
        self._space, self._policy, self._cutoff, self._admits = space, policy, cutoff, admits
        self._opponent = chains.negated()
        self._listed, self._tries, self._saved = 2, 0, 0

    def run(self, boxes: list[Box], until: float = math.inf) -> list[Box]:
        """Search the boxes until the meter reads `until`, and return what is left of them."""
        waiting = [(box, self._opponent) for box in boxes]
        meter = self._opponent.frame.meter
        while waiting and not self._is_settled() and meter.spent < until:
            waiting += self._examine(*waiting.pop())
        return [] if self._is_settled() else [box for box, _ in waiting]

    def test(self, variant: Box, base: SubMDP | None = None) -> None:
        """Solve one variant, and keep it if it is the worst so far."""
        box = self._policy & variant
        if self._space.is_variant(box) and self._admits(box):
            value = -(base or self._opponent).restrict(box).bound()
            if value < self.worst.value:
                self.worst = Worst(value, variant | self._space.of_policy)

    def _is_settled(self) -> bool:
        return self.worst.value < self._cutoff or self.worst.value == -math.inf

    def _is_harmless(self, least: float) -> bool:
        slack = _SLACK * margin(self.worst.value)
        return least >= max(self._cutoff, self.worst.value - slack)

    def _examine(self, box: Box, base: SubMDP) -> list[tuple[Box, SubMDP]]:
        size = self._space.n_variants(box)
        if size <= self._listed:
            for assignment in self._space.assignments(box):
                if not self._is_settled():
                    self.test(self._space.variant(assignment), base)
            return []
        if not self._admits(box := self._space.narrowed(box)):
            return []
        part = base.restrict(box)
        if self._tally(size, self._is_harmless(least := -part.bound())):
            return []
        advice = part.advise(box)
        score = advice.loss + 1e-9 * part.frame.scale * advice.missed
        rounded, lowest = round_off(self._space.start, box, score)
        if lowest.max() <= 0 or size > 64 * self._listed:
            self.test(rounded, part)
            if self._is_harmless(least):
                return []
        base = part.contracted() if 4 * part.size < 3 * base.size and size > 8 else base
        return [(half, base) for half in self._halves(box, int(lowest.argmax()), score)]

    def _tally(self, size: int, is_cut: bool) -> bool:
        """List larger boxes outright where bounding the next size up saves less than it costs."""
        if size <= 4 * self._listed < _MOST_LISTED:
            self._tries, self._saved = self._tries + 1, self._saved + size * is_cut
            if self._tries >= 12:
                self._listed *= 2 if self._saved < 3 * self._tries else 1
                self._tries = self._saved = 0
        return is_cut

    def _halves(self, box: Box, parameter: int, score: Floats) -> tuple[Box, Box]:
        """Split a parameter's options, with those that the opponent likes best last."""
        options = self._space.kept(box, parameter)
        options = options[np.argsort(score[options], kind="stable")]
        steps = np.flatnonzero(np.diff(score[options])) + 1
        middle = len(options) // 2
        cut = steps[np.abs(steps - middle).argmin()] if len(steps) else middle
        is_lopsided = min(cut, len(options) - cut) * 8 < len(options)
        return self._space.split(box, options[middle if is_lopsided else cut :])


def worst_case(mdp: ColoredMDP, deadline: Deadline) -> tuple[float, tuple[int, ...]]:
    """Return the value and the assignment of the worst variant in a family of chains."""
    load_kernels(deadline, with_horizon=mdp.has_horizon)
    worst = worst_in(mdp, normal_form.values(mdp, Meter(deadline)))
    return normal_form.sign(mdp) * worst.value + 0.0, Space(mdp).assignment(worst.variant)


def endless_gain(mdp: ColoredMDP, deadline: Deadline) -> tuple[int, ...] | None:
    """Return a variant in which some policy can go round a loop through a gain for ever."""
    if mdp.measure.discount < 1 or mdp.measure.is_probability or NONE not in mdp.horizon:
        return None
    load_kernels(deadline, with_horizon=mdp.has_horizon)
    space, gains = Space(mdp), normal_form.gains(mdp, Meter(deadline))
    unlimited = gains.restrict(space.everything(), mdp.horizon == NONE)
    if unlimited.bound() < math.inf:
        return None
    # The verifier negates the model again, so each variant gets its best scheduler.
    first = Worst(0.0, space.everything())
    verifier = Verifier(space, unlimited.negated(), space.everything(), first, cutoff=-1.0)
    verifier.run([space.everything()])
    return space.assignment(verifier.worst.variant) if verifier.worst.value < 0 else None


def worst_in(mdp: ColoredMDP, chains: SubMDP) -> Worst:
    """Return the variant with the lowest value in `chains`, which is a normal form of `mdp`."""
    space = Space(mdp)
    variant = space.random_variant(space.everything(), np.random.default_rng(0))
    first = Worst(chains.restrict(variant).bound(), variant)
    verifier = Verifier(space, chains, space.everything(), first)
    verifier.run([space.everything()])
    return verifier.worst
