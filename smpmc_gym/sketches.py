"""`solve_sketch`: read a PAYNT project, and put its question to the engine."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, cast

import numpy as np

from smpmc_gym._arguments import real_number, whole_number
from smpmc_gym._budget import NOTES
from smpmc_gym._call import Call, open_call
from smpmc_gym._deadline import OutOfTime
from smpmc_gym._progress import ProgressArgument
from smpmc_gym._support import Use, refuse_clashes
from smpmc_gym._warnings import warn
from smpmc_gym._workers import ExecutorLike
from smpmc_gym.formats.sketch import read_sketch
from smpmc_gym.formats.sketch.costs import read_costs
from smpmc_gym.formats.sketch.data import COSTS, Sketch
from smpmc_gym.formats.sketch.fallback import with_random_action
from smpmc_gym.model.equality import are_equal
from smpmc_gym.model.mdp import NONE, ColoredMDP
from smpmc_gym.model.problem import Condition, CostLimit, Problem, Rows, Solution, Verdict
from smpmc_gym.model.unfolding import with_one_policy
from smpmc_gym.policy.text import tree_lines

if TYPE_CHECKING:
    from smpmc_gym.loop import Given


@dataclass(frozen=True)
class SketchResult:
    """The answer to a sketch. `value` is that of its optimum or, with none, its first property."""

    verdict: str
    """"sat" with a policy, "unsat" with a proof that there is none, or "unknown"."""
    value: float | None
    """The policy's value in its worst variant."""
    nodes: int | None
    seconds: Mapping[str, float]
    """Spent on "load", on "solve" (our own search and verification) and on "certify" (Storm)."""
    policy: str | None
    """In the sketch's names."""
    optimal: bool = False
    """Whether it is proved that no policy of the requested kind has a better value."""
    constraints: tuple[float, ...] = ()
    """The policy's worst value for each of the other properties, in the order of the file."""
    notes: tuple[str, ...] = ()
    """What the answer leaves open. Each is also given as a warning."""


def solve_sketch(
    folder: str | os.PathLike[str],
    *,
    nodes: int | None = None,
    memory: int = 1,
    forall: str | None = None,
    budget: float | None = None,
    widen_ranges: bool = False,
    fallback: Literal["random"] | None = None,
    time_limit: float | None = 30,
    seed: int = 0,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    progress: ProgressArgument = None,
) -> SketchResult:
    """Find a policy that meets the thresholds of a PAYNT project, and is best for its optimum.

    Args:
        folder: Holds `sketch.templ`, `sketch.props` and, for a budget, `sketch.costs`.
        nodes: The policy must be a tree of at most so many nodes.
        memory: The number of states of the controller.
        forall: A regular expression for the uncontrollable holes of a family of chains. In a family
            of MDPs or POMDPs, all holes are uncontrollable.
        budget: A ceiling on the summed costs of the chosen options.
        widen_ranges: Let a variable go beyond either end of its declared range, by as many values
            as the range has. Some published sketches need this, since Storm does not check.
        fallback: With "random", as in dtPAYNT, a leaf whose action is not on offer draws one that
            is, uniformly, and a leaf may itself be `random`. By default no such leaf is allowed.

    The other arguments are those of `synthesize`. Raises `SketchError` if a file cannot be read.
    """
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path, not {folder!r}.")
    question = SketchQuestion(
        Path(folder),
        None if nodes is None else whole_number("nodes", nodes, least=1),
        whole_number("memory", memory, least=1),
        None if forall is None else _pattern(forall),
        None if budget is None else real_number("budget", budget),
        _falls_back(fallback),
    )
    if not isinstance(widen_ranges, bool):
        raise TypeError(f"widen_ranges must be True or False, not {widen_ranges!r}.")
    with open_call(time_limit, workers, executor, progress, seed) as call:
        try:
            call.progress.say("reading the sketch")
            sketch = question.with_actions(
                read_sketch(question.folder, call.deadline, widen_ranges)
            )
            problem = question.about(sketch)
            from smpmc_gym.loop import Given  # It brings in Z3, Storm and numba.

            source = Given(problem, call)
        except (OutOfTime, KeyboardInterrupt):
            spent = {"load": call.elapsed, "solve": 0.0, "certify": 0.0}
            return SketchResult(Verdict.UNKNOWN.value, None, None, spent, None)
        with call.deadline.ended_by_ctrl_c():
            result = _solved(sketch, problem, source)
            notes = () if nodes else tuple(_notes_on_steps(sketch, result, call))
    for note in notes:
        warn(note)
    return replace(result, notes=notes)


def _solved(sketch: Sketch, problem: Problem, source: Given) -> SketchResult:
    call = source.call
    loaded, rounds = call.elapsed, source.run()
    certify = 0.0 if rounds.searched is None else rounds.searched.answer.certify_seconds
    spent = {"load": loaded, "solve": call.elapsed - loaded - certify, "certify": certify}
    solution = None if rounds.searched is None else rounds.searched.solution
    if (best := rounds.best) is None or solution is None:
        verdict = Verdict.UNSAT if rounds.is_refuted else Verdict.UNKNOWN
        return SketchResult(verdict.value, None, None, spent, None)
    value, nodes = best.evidence.value, best.evidence.nodes
    words, others = _words(sketch, problem, solution), tuple(c.value for c in solution.conditions)
    return SketchResult(Verdict.SAT.value, value, nodes, spent, words, best.claims.optimal, others)


def _notes_on_steps(sketch: Sketch, result: SketchResult, call: Call) -> Iterator[str]:
    """Yield a note if a model checker could beat what is proved, as its policies count steps."""
    first = sketch.requirements[0]
    is_bounded = any(each.mdp.has_horizon for each in sketch.requirements)
    is_proved = result.verdict == "unsat" or (result.optimal and first.threshold is None)
    if sketch.is_chain or sketch.is_partially_observable or not (is_bounded and is_proved):
        return
    gain, best = "may do better", _best_with_a_clock(sketch, call)
    if best is not None:
        ours = first.threshold if result.value is None else result.value
        sign = 1 if first.mdp.measure.maximize else -1
        assert ours is not None
        wins_ties = result.value is None and not first.strict
        if not (wins_ties if are_equal(best, ours) else sign * (best - ours) > 0):
            return
        gain = f"does better, and gets {best:.9g}"
    yield (
        f"This answer is about policies that do not count steps. Under a step bound, one that "
        f"does, as in Storm and PRISM, {gain}. To allow that, count the steps in a variable."
    )


def _best_with_a_clock(sketch: Sketch, call: Call) -> float | None:
    """Return the optimum of a single MDP with a single property, if there is time."""
    from smpmc_gym.check import variant_values

    first, *others = sketch.requirements
    if not others and not first.mdp.parameters:
        with suppress(OutOfTime):
            return float(variant_values(first.mdp, [()], deadline=NOTES.of(call.deadline))[0])
    return None


def _falls_back(fallback: object) -> bool:
    if fallback is not None and not (isinstance(fallback, str) and fallback == "random"):
        raise ValueError(f'fallback must be "random" or None, not {fallback!r}.')
    return fallback is not None


def _pattern(forall: object) -> re.Pattern[str]:
    if not isinstance(forall, str):
        raise TypeError(f'forall must be a regular expression, such as "^env_", not {forall!r}.')
    try:
        return re.compile(forall)
    except re.error as error:
        raise ValueError(f"forall is no valid regular expression: {error}.") from None


@dataclass(frozen=True)
class SketchQuestion:
    """The arguments of `solve_sketch` that say which policies and variants there are."""

    folder: Path
    nodes: int | None
    memory: int
    forall: re.Pattern[str] | None
    budget: float | None
    falls_back: bool = False

    def with_actions(self, sketch: Sketch) -> Sketch:
        """Return the sketch with all the actions that a policy may take."""
        refuse_clashes(self._uses(sketch))
        if not self.falls_back:
            return sketch
        # With memory, a state with one action is asked too.
        return with_random_action(sketch, least_actions=1 if self.memory > 1 else 2)

    def about(self, sketch: Sketch) -> Problem:
        """Return the problem of the sketch's first requirement, with the others as conditions."""
        mdps, rows = (self._of_chains(sketch), None) if sketch.is_chain else self._of_mdps(sketch)
        limits = []
        if self.budget is not None:
            costs = read_costs(self.folder / COSTS, mdps[0])
            limits.append(CostLimit("budget", costs, self.budget))
        first, *others = sketch.requirements
        conditions = tuple(
            Condition(other.name, mdp, cast(float, other.threshold), other.strict)
            for other, mdp in zip(others, mdps[1:], strict=True)
        )
        return Problem(
            mdps[0],
            rows,
            tuple(limits),
            first.threshold,
            first.strict,
            tree=self.nodes is not None,
            max_nodes=self.nodes,
            conditions=conditions,
        )

    def _uses(self, sketch: Sketch) -> dict[Use, str | bool]:
        holes, forall = sketch.requirements[0].mdp.parameters, self.forall
        return {
            Use.SKETCH_OF_CHAINS if sketch.is_chain else Use.SKETCH_OF_MDPS: True,
            Use.SIZE: self.nodes is not None,
            Use.TABLE: self.nodes is None,
            Use.HOLES: bool(holes),
            Use.FALLBACK: self.falls_back,
            Use.MEMORY: self.memory > 1,
            Use.BUDGET: self.budget is not None,
            Use.PARTIAL_FORALL: any(forall and not forall.search(hole.name) for hole in holes),
        }

    def _of_chains(self, sketch: Sketch) -> list[ColoredMDP]:
        holes = [
            replace(hole, controllable=self.forall is None or not self.forall.search(hole.name))
            for hole in sketch.requirements[0].mdp.parameters
        ]
        if self.forall is not None and all(hole.controllable for hole in holes):
            raise ValueError(f"forall matches no hole. There are {[h.name for h in holes][:10]}.")
        return [replace(each.mdp, parameters=tuple(holes)) for each in sketch.requirements]

    def _of_mdps(self, sketch: Sketch) -> tuple[list[ColoredMDP], Rows]:
        mdp, remembers = sketch.requirements[0].mdp, None
        if sketch.is_partially_observable and not mdp.parameters:
            # As in PAYNT, only an observation that several states share has memory.
            seen = mdp.observation[mdp.observation != NONE]
            remembers = np.bincount(seen, minlength=len(sketch.features)) > 1

        def name(observation: int) -> str:
            values = sketch.features[observation].tolist()
            return ", ".join(map("{}={}".format, sketch.feature_names, values))

        mdps, names = [each.mdp for each in sketch.requirements], sketch.action_names
        return with_one_policy(
            mdps,
            sketch.features,
            names,
            memory=self.memory,
            remembers=remembers,
            name=name if self.nodes is None else str,  # A tree is printed without these names.
            fallback=len(names) - 1 if self.falls_back else None,
        )


def _words(sketch: Sketch, problem: Problem, solution: Solution) -> str:
    if solution.tree is not None and problem.rows is not None:
        features, has_memory = (*sketch.feature_names, "memory"), problem.rows.memory > 1
        lines = tree_lines(
            solution.tree,
            lambda feature, threshold: f"{features[feature]} <= {threshold}",
            lambda action, memory: (
                sketch.action_names[action] + f", memory = {memory}" * has_memory
            ),
        )
        return "\n".join(lines)
    picks = np.split(solution.policy, problem.mdp.option_start[1:-1])
    pairs = zip(problem.mdp.parameters, picks, strict=False)
    return "\n".join(
        f"{p.name} = {p.options[pick.argmax()]}" for p, pick in pairs if p.controllable
    )
