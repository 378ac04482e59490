"""Write a family as files that Storm and PAYNT open."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from smpmc_gym._support import Use, refuse_clashes
from smpmc_gym._warnings import warn
from smpmc_gym.envs.family import FamilyLike, as_family, record_of
from smpmc_gym.export import family_model
from smpmc_gym.export.held import Model
from smpmc_gym.formats.prism.header import FORALL_NOTE, HEADER, is_exported
from smpmc_gym.formats.prism.program import VARIANT_PREFIX, Program, number
from smpmc_gym.model.conditions import read_threshold
from smpmc_gym.model.mdp import END, NONE, START, ColoredMDP
from smpmc_gym.model.objectives import Objective, as_objective
from smpmc_gym.policy.features import Features
from smpmc_gym.policy.output import PathLike, as_path, check_writable, write_text

_FILES = (
    "sketch.templ",
    "sketch.props",
    "pomdp/sketch.templ",
    "pomdp/sketch.props",
    "model.prism",
    "model.props",
)


def export_sketch(
    family: FamilyLike | Model,
    folder: PathLike,
    objective: Objective | None = None,
    *,
    threshold: float | None = None,
    features: Features | None = None,
) -> Path:
    """Write a family and its objective in the PRISM language, and return the folder.

    The folder is a PAYNT project of Markov chains: the holes `act_*` pick the action at each
    observation, and the holes `env_*`, over which a robust question quantifies, pick the variant.
    Its subfolder `pomdp` is the same family as POMDPs, for trees and memory. `model.prism` is that
    POMDP for Storm, with a constant for each hole.

    The property asks for `threshold` or, without one, for the optimum. Only files of an earlier
    export are overwritten.
    """
    held = family if isinstance(family, Model) else None
    variants = as_family(family) if held is None else held.family
    objective = as_objective(objective) if held is None else held._asked(objective)
    features = features if held is None else held._own_features(features)
    threshold = read_threshold(threshold, objective)
    refuse_clashes({Use.EXPORT_SKETCH: True, Use.RANGE: " and ".join(record_of(variants).ranges)})
    paths = _prepare(as_path(folder))
    model = family_model(variants, objective, features) if held is None else held._listed(objective)
    names = model.interface.feature_names, model.interface.action_names
    program = Program(model.mdp, model.feature_values, *names, sign=_sign(model.mdp))
    question = list(_question(program, threshold))
    note = [f"{FORALL_NOTE}^{VARIANT_PREFIX}"] if program.open_holes else []
    programs = (
        [*note, *program.chains()],
        program.pomdp(as_holes=True),
        program.pomdp(as_holes=False),
    )
    texts = [text for lines in programs for text in (lines, question)]
    for path, lines in zip(paths, texts, strict=True):
        write_text(path, "\n".join([HEADER, *lines, ""]))
    return paths[0].parent


def _prepare(folder: Path) -> list[Path]:
    paths = [folder / name for name in _FILES]
    for path in paths:
        if path.exists() and not is_exported(path):
            raise FileExistsError(f"{path} is not from an export. Move it, or name another folder.")
    for path in paths:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            message = f"Cannot make the folder {path.parent}: {error.strerror}"
            raise OSError(error.errno, message) from None
        check_writable(path)
    return paths


def _is_endless(mdp: ColoredMDP) -> bool:
    return mdp.measure.discount == 1 and NONE in mdp.horizon


def _is_probability(mdp: ColoredMDP) -> bool:
    """Whether all that is paid is 1 at the end, which the tools check best as a probability."""
    paid = mdp.reward != 0
    at_the_end = (mdp.reward[paid] == 1).all() and (mdp.target[paid] == END).all()
    return bool(at_the_end) and not mdp.clock_reward.any()


def _sign(mdp: ColoredMDP) -> int:
    """Return -1 where the rewards are better negated. Storm's solvers count on none below 0."""
    rewards = np.append(mdp.reward, mdp.clock_reward)
    if rewards.min() >= 0 or rewards.max() <= 0:
        return -1 if rewards.min() < 0 else 1
    warn(
        "The rewards have both signs. `solve` takes them, but Storm refuses them under [C], and "
        "its optimistic value iteration, which PAYNT uses, can give wrong values for them."
    )
    # To pay for ever is plus infinity in PRISM, so what is paid must be a cost.
    return -1 if mdp.measure.maximize and _is_endless(mdp) else 1


def _question(program: Program, threshold: float | None) -> Iterable[str]:
    mdp = program.mdp
    maximize = mdp.measure.maximize == (program.sign > 0)
    if threshold is None:
        demand = "max=?" if maximize else "min=?"
    else:
        demand = (">=" if maximize else "<=") + number(program.sign * threshold)
    if program.sign < 0:
        yield "// The rewards are negated, so the value has the opposite sign."
    steps = slice(mdp.branch_start[mdp.choice_start[START + 1]], None)
    # `F` counts a run that never ends as infinite, which is right only if each of its steps costs.
    costs_to_go_on = not maximize and mdp.reward[steps][mdp.target[steps] != END].all()
    if _is_probability(mdp) and 0 <= (threshold or 0) <= 1:
        yield f'P{demand} [F "goal"]'
    elif _is_endless(mdp) and not costs_to_go_on:
        yield f'R{{"value"}}{demand} [C]'
    else:
        yield f'R{{"value"}}{demand} [F "done"]'
