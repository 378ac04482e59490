"""The process that parses the sketch in its working folder. Its errors begin with a file's name."""

from __future__ import annotations

import importlib.util
import logging
import pickle
import re
import signal
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import stormpy

from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.conversion import Parsed, convert
from smpmc_gym.formats.sketch.data import MODEL, PROPERTY, RESULT, Sketch
from smpmc_gym.formats.sketch.source import prepared, property_line
from smpmc_gym.model.mdp import Parameter
from smpmc_gym.model.tree import Longs


class _View(NamedTuple):
    observation: Longs  # [states]
    names: tuple[str, ...]
    features: Longs


def read() -> Sketch:
    text = Path(MODEL).read_text()
    line, formula = property_line(Path(PROPERTY).read_text())
    Path(PROPERTY).write_text(formula)
    is_drn = re.search(r"^\s*@type", text, re.MULTILINE)
    return convert(_parse_drn(text, line, formula) if is_drn else _parse_prism(text, line, formula))


def _parse_drn(text: str, line: int, formula: str) -> Parsed:
    Path(MODEL).write_text("".join(f"{row.rstrip()}\n" for row in text.splitlines()))
    options = stormpy.io.DirectEncodingParserOptions()
    options.build_choice_labeling = True
    model = stormpy.build_model_from_drn[float](MODEL, options=options)
    if not model.is_nondeterministic_model or not model.is_discrete_time_model:
        raise SketchError(f"{MODEL}: a DRN file must hold an MDP or a POMDP.")
    hidden = model.is_partially_observable
    observation = np.array(model.observations if hidden else range(model.nr_states))
    view = ("observation" if hidden else "state",), np.arange(observation.max() + 1)[:, None]
    return Parsed(model, _formula(formula, line), (), [], False, hidden, observation, *view)


def _parse_prism(text: str, line: int, formula: str) -> Parsed:
    parser = _paynt_parser()
    source, lines = prepared(text)
    Path(MODEL).write_text(source)
    try:
        program, definitions = parser.load_sketch_prism(MODEL)
    except SyntaxError as error:
        raise SketchError(_located(str(error.__cause__), lines)) from None
    kind, kinds = program.model_type, stormpy.io.PrismModelType
    if kind not in (kinds.DTMC, kinds.MDP, kinds.POMDP):
        raise SketchError(f"{MODEL}: the model must be a dtmc, an mdp or a pomdp.")
    if kind == kinds.DTMC and not definitions:
        raise SketchError(f"{MODEL}: a dtmc with no holes leaves nothing to choose. Add a hole.")
    _formula(formula, line, program)
    program, model, specification, space, _, unfolder, _ = parser.read_prism(MODEL, PROPERTY, 0)
    holes = tuple(
        Parameter(space.parameter_name(i), tuple(space.parameter_to_option_labels[i]))
        for i in range(len(definitions))
    )
    raw = specification.all_properties()[0].property.get_raw_formula()
    colors = unfolder.choice_to_parameter_options if unfolder else []
    view = {kinds.DTMC: _no_view, kinds.MDP: _variables, kinds.POMDP: _observables}[kind]
    is_chain, hidden = kind == kinds.DTMC, kind == kinds.POMDP
    return Parsed(model, raw, holes, colors, is_chain, hidden, *view(program, model))


def _paynt_parser() -> Any:
    """Skip the package's own `__init__`, which takes two seconds to import all of its solvers."""
    if (spec := importlib.util.find_spec("paynt")) is not None:
        sys.modules["paynt"] = importlib.util.module_from_spec(spec)
    return importlib.import_module("paynt.parser.prism_parser").PrismParser


def _formula(text: str, line: int, *program: Any) -> Any:
    try:
        (parsed,) = stormpy.parse_properties(text, *program)
    except Exception as error:
        reason = re.sub(r"^.*?Parsing error at \d+:\d+:\s*", "", _words(error))
        raise SketchError(f"{PROPERTY}, line {line}: {reason}") from None
    raw = parsed.get_raw_formula()
    if not (raw.is_probability_operator_formula or raw.is_reward_operator_formula):
        raise SketchError(f"{PROPERTY}, line {line}: the property must begin with P or R.")
    if raw.has_bound == raw.has_optimality_type:
        raise SketchError(
            f"{PROPERTY}, line {line}: give a threshold (P>=0.9) or a direction (Pmax=?)."
        )
    return raw


def _no_view(_: Any, model: Any) -> _View:
    return _View(np.full(model.nr_states, -1), (), np.zeros((0, 0), np.int64))


def _variables(program: Any, model: Any) -> _View:
    valuations, own = model.state_valuations, {variable.name for variable in program.variables}
    variables = [variable for variable in valuations.get_all_variables() if variable.name in own]
    variables.sort(key=lambda variable: variable.name)
    columns = [valuations.get_values_states(variable) for variable in variables]
    features = np.array(columns, np.int64).reshape(len(columns), model.nr_states).T
    return _View(np.arange(model.nr_states), tuple(v.name for v in variables), features)


def _observables(program: Any, model: Any) -> _View:
    """Evaluate them on the states: Storm's own observation valuations can be wrong."""
    import payntbind

    evaluator = payntbind.synthesis.ObservationEvaluator(program, model)
    names = tuple(evaluator.obs_expr_label)
    features = [
        [evaluator.obs_class_value(observation, i) for i in range(len(names))]
        for observation in range(evaluator.num_obs_classes)
    ]
    return _View(np.array(evaluator.state_to_obs_class), names, np.array(features, np.int64))


def _located(message: str, lines: list[int]) -> str:
    """Put Storm's line number, which is that of PAYNT's rewriting, in terms of the user's file."""
    message = _words(message)
    if (match := re.search(r"Parsing error at (\d+):\d+:\s*|,? ?line (\d+):?", message)) is None:
        return f"{MODEL}: {message}"
    line = lines[min(int(match[1] or match[2]), len(lines)) - 1]
    return f"{MODEL}, line {line}: {message[match.end() :].strip() or message}"


def _words(error: object) -> str:
    text = re.sub(rf"{re.escape(MODEL)}[0-9a-f-]{{36}}", MODEL, " ".join(str(error).split()))
    return re.sub(r"^\w+Exception: ", "", text).rstrip(" ^") or type(error).__name__


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.disable()
    result: Sketch | str
    try:
        result = read()
    except SketchError as error:
        result = str(error)
    except Exception as error:
        result = f"{MODEL}: {_words(error)}"
    with Path(RESULT).open("wb") as stream:
        pickle.dump(result, stream, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    main()
