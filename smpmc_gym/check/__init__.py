"""Values and bounds of sub-MDPs: compiled kernels, and Storm as the second opinion."""

from __future__ import annotations

from collections.abc import Sequence

from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import ColoredMDP


def variant_value(mdp: ColoredMDP, assignment: Sequence[int]) -> float:
    """Return a variant's best value with the state and the clock in view, in the objective's units.

    Where each state has one choice, as in the product with an agent, this is the exact value.
    """
    from smpmc_gym.check import compiling, meter, normal_form

    compiling.load_kernels()
    part = normal_form.values(mdp, meter.Meter()).restrict(Space(mdp).variant(assignment))
    return normal_form.sign(mdp) * part.bound() + 0.0
