"""From Storm's model and formula to a colored MDP."""

from __future__ import annotations

import re
import tarfile
from dataclasses import replace
from fractions import Fraction
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import stormpy

from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.completion import completed
from smpmc_gym.formats.sketch.data import MODEL, PROPERTY, Sketch
from smpmc_gym.formats.sketch.merging import merged
from smpmc_gym.model.mdp import (
    END,
    NONE,
    Bools,
    ColoredMDP,
    Floats,
    Ints,
    Measure,
    Parameter,
    offsets,
    owners,
)
from smpmc_gym.model.tree import Longs

_ROW_ERROR = 1e-3
"""Files round their probabilities. A row that is further from 1 than this is a mistake."""


class Parsed(NamedTuple):
    model: Any
    formula: Any
    holes: tuple[Parameter, ...]
    colors: list[list[tuple[int, int]]]
    is_chain: bool
    is_partially_observable: bool
    observation: Longs
    feature_names: tuple[str, ...]
    features: Longs


class _Task(NamedTuple):
    measure: Measure
    goal: Bools  # [states]
    ends: Bools
    horizon: int


def convert(parsed: Parsed) -> Sketch:
    formula, task = parsed.formula, _task(parsed.model, parsed.formula)
    action, action_names = _actions(parsed)
    mdp = _started(_unstarted(parsed, task, action), parsed.model, task)
    mdp, action_names = completed(merged(mdp), action_names)
    kinds = stormpy.logic.ComparisonType
    return Sketch(
        mdp,
        threshold=_threshold(formula) if formula.has_bound else None,
        strict=formula.has_bound and formula.comparison_type in (kinds.LESS, kinds.GREATER),
        is_chain=parsed.is_chain,
        is_partially_observable=parsed.is_partially_observable,
        action_names=action_names,
        feature_names=parsed.feature_names,
        features=parsed.features,
    )


def _threshold(formula: Any) -> float:
    return float(Fraction(str(formula.threshold_expr.evaluate_as_rational())))


def _task(model: Any, formula: Any) -> _Task:
    text, path = str(formula), formula.subformula
    maximize = re.match(r'[PR](\[\w+\])?(\{"[^"]*"\})?(max|>)', text) is not None
    nowhere = np.zeros(model.nr_states, np.bool_)
    steps = re.search(r"\b[CU]<(=?)(\d+)\b", str(path))
    horizon = NONE if steps is None else int(steps[2]) - (not steps[1])
    if formula.is_reward_operator_formula:
        if path.is_eventually_formula:
            goal = _states(model, path.subformula)
            return _Task(Measure(maximize, must_end=True), nowhere, goal, NONE)
        if path.is_discounted_total_reward_formula:
            return _Task(Measure(maximize, path.discount_factor_double), nowhere, nowhere, NONE)
        if re.fullmatch(r"C(<=?\d+)?", str(path)) and (steps is None or horizon > 0):
            return _Task(Measure(maximize), nowhere, nowhere, horizon)
    elif path.is_eventually_formula:
        goal = _states(model, path.subformula)
        return _Task(Measure(maximize, is_probability=True), goal, goal, NONE)
    elif path.is_until_formula or (path.is_bounded_until_formula and horizon > 0):
        goal = _states(model, path.right_subformula)
        ends = goal | ~_states(model, path.left_subformula)
        return _Task(Measure(maximize, is_probability=True), goal, ends, horizon)
    raise SketchError(
        f"{PROPERTY}: {text} is not supported. P takes F, U, F<=k and U<=k; R takes F, C, C<=k "
        f"and Cdiscount=d; k is at least 1."
    )


def _states(model: Any, formula: Any) -> Bools:
    if re.search(r"\b[PRST](min|max|[<>=\[{])", re.sub(r'"[^"]*"|\(.*\)', "", str(formula))):
        raise SketchError(f"{PROPERTY}: {formula} is nested. Use labels and expressions alone.")
    wrapped = stormpy.logic.Property("", formula, set())
    try:
        result = stormpy.model_checking(model, wrapped, force_fully_observable=True)
    except Exception as error:
        raise SketchError(f"{PROPERTY}: cannot evaluate {formula}: {error}") from None
    states = np.zeros(model.nr_states, np.bool_)
    states[list(result.get_truth_values_vector())] = True
    return states


def _actions(parsed: Parsed) -> tuple[Ints, tuple[str, ...]]:
    action = np.full(parsed.model.nr_choices, NONE, np.int32)
    if parsed.is_chain:
        return action, ()
    names: list[str] = []
    model = parsed.model
    for label in sorted(model.choice_labeling.get_labels()) if model.has_choice_labeling() else ():
        if choices := list(model.choice_labeling.get_choices(label)):
            action[choices] = len(names)
            names.append("[]" if label == "__no_label__" else label)
    if (action == NONE).any():
        names += [] if "[]" in names else ["[]"]
        action[action == NONE] = names.index("[]")
    return action, tuple(names)


def _unstarted(parsed: Parsed, task: _Task, action: Ints) -> ColoredMDP:
    """Return the model without the state that draws the start, and with targets as if it had it."""
    choice_start, branch_start, target, probability = _matrix(parsed.model)
    state, choice = owners(choice_start), owners(branch_start)
    totals = np.bincount(choice, probability, len(state))
    if len(wrong := np.flatnonzero(~(np.abs(totals - 1) <= _ROW_ERROR))) or probability.min() < 0:
        found = f"sum to {totals[wrong[0]]:g}" if len(wrong) else "are negative"
        raise SketchError(f"{MODEL}: the probabilities of some command {found}.")
    if task.measure.is_probability:
        reward = task.goal[target].astype(np.float64)
    else:
        reward = (_rewards(parsed, state) * ~task.ends[state])[choice]
    moves = np.bincount(state[choice], target != state[choice]) > 0
    acts = ~task.ends & (moves | (np.diff(choice_start) > 1))
    # A state with nothing to decide still shows its observation, unless one that acts shares it.
    is_shared = np.isin(parsed.observation, parsed.observation[acts])
    observation = np.where(~acts & is_shared, NONE, parsed.observation)
    _check_offers(parsed, np.where(acts, observation, NONE)[state], state, action)
    option_start = offsets(np.array([len(hole.options) for hole in parsed.holes]))
    pairs = np.fromiter(chain.from_iterable(chain.from_iterable(parsed.colors)), np.int32)
    lengths = np.fromiter(map(len, parsed.colors), np.int32) if parsed.colors else 0 * state
    possible = probability > 0
    return ColoredMDP(
        parameters=parsed.holes,
        choice_start=choice_start,
        observation=observation.astype(np.int32),
        branch_start=offsets(np.bincount(choice[possible], minlength=len(state))),
        action=action,
        color_start=offsets(lengths),
        color_literal=option_start[pairs[0::2]] + pairs[1::2],
        literal_start=np.arange(option_start[-1] + 1, dtype=np.int32),
        literal_option=np.arange(option_start[-1], dtype=np.int32),
        target=np.where(task.ends[target], END, target + 1)[possible].astype(np.int32),
        probability=(probability / totals[choice])[possible],
        reward=reward[possible],
        horizon=np.array([task.horizon], np.int32),
        measure=task.measure,
    )


def _check_offers(parsed: Parsed, observation: Longs, state: Ints, action: Ints) -> None:
    """The arguments are by choice. A policy must know from an observation what it may do."""
    if not parsed.is_partially_observable:
        return
    offers = np.unique(np.column_stack([observation, action, state])[observation != NONE], axis=0)
    slots, states_offering = np.unique(offers[:, :2], axis=0, return_counts=True)
    states = np.bincount(np.unique(offers[:, ::2], axis=0)[:, 0])
    if len(odd := slots[states_offering < states[slots[:, 0]], 0]):
        values = dict(zip(parsed.feature_names, parsed.features[odd[0]].tolist(), strict=True))
        raise SketchError(
            f"{MODEL}: states with the observation {values} offer different actions. Give them "
            f"the same labels, or add an observable that tells them apart."
        )


def _started(mdp: ColoredMDP, model: Any, task: _Task) -> ColoredMDP:
    if len(model.initial_states) != 1:
        raise SketchError(f"{MODEL}: there are several initial states. Draw the start in a step.")
    first = model.initial_states[0]
    if task.ends[first]:  # The one step that it then takes pays what starting there is worth.
        own = slice(*mdp.branch_start[mdp.choice_start[first : first + 2]])
        mdp.target[own], mdp.reward[own] = END, task.goal[first]

    def after(head: float, array: Any, shift: int = 0) -> Any:
        return np.concatenate([np.array([head], array.dtype), array + shift])

    return replace(
        mdp,
        choice_start=after(0, mdp.choice_start, 1),
        observation=after(NONE, mdp.observation),
        branch_start=after(0, mdp.branch_start, 1),
        action=after(NONE, mdp.action),
        color_start=after(0, mdp.color_start),
        target=after(first + 1, mdp.target),
        probability=after(1, mdp.probability),
        reward=after(0, mdp.reward),
    )


def _matrix(model: Any) -> tuple[Ints, Ints, Ints, Floats]:
    """Go through Storm's binary format: reading the matrix entry by entry is 100 times slower."""
    parts = stormpy.models.SparseModelComponents[float](
        model.transition_matrix, stormpy.models.StateLabeling(model.nr_states)
    )
    parts.state_labeling.add_label("init")
    options = stormpy.io.UmbExportOptions()
    options.compression = stormpy.io.CompressionMode.NO_COMPRESSION
    stormpy.io.export_to_umb(stormpy.models.SparseMdp[float](parts), "matrix.umb", options=options)
    with tarfile.open("matrix.umb") as archive:

        def read(name: str, kind: type, groups: int = 0) -> Any:
            if f"{name}.bin" not in archive.getnames():  # Each group has one member.
                return np.arange(groups + 1)
            return np.frombuffer(archive.extractfile(f"{name}.bin").read(), kind)  # type: ignore[union-attr]

        return (
            read("state-to-choices", np.uint64, model.nr_states).astype(np.int32),
            read("choice-to-branches", np.uint64, model.nr_choices).astype(np.int32),
            read("branch-to-target", np.uint64).astype(np.int32),
            read("branch-to-probability", np.float64),
        )


def _rewards(parsed: Parsed, state: Ints) -> Floats:
    models, formula = parsed.model.reward_models, parsed.formula
    name = formula.reward_name if formula.has_reward_model_name() else next(iter(models), None)
    if name not in models or (len(models) > 1 and not formula.has_reward_model_name()):
        raise SketchError(
            f'{PROPERTY}: name one of the rewards {sorted(models)}, as in R{{"name"}}.'
        )
    rewards, total = models[name], np.zeros(len(state))
    if rewards.has_transition_rewards:
        raise SketchError(f"{MODEL}: put rewards on states or actions, not on transitions.")
    if rewards.has_state_rewards:
        total += np.array(rewards.state_rewards)[state]
    if rewards.has_state_action_rewards:
        total += np.array(rewards.state_action_rewards)
    return total
