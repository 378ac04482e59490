"""Run a comparison: export once, obtain each method's agents, and score them."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from dataclasses import replace

from smpmc_gym._call import open_call
from smpmc_gym._deadline import OutOfTime
from smpmc_gym.comparison.baselines.course import Course
from smpmc_gym.comparison.held_out import split
from smpmc_gym.comparison.methods import AgentMaker, Obtained, size_of
from smpmc_gym.comparison.plan import LEARNERS, SEARCHES, Plan
from smpmc_gym.comparison.scoring import MOST_VARIANTS, Evaluator, certified_score
from smpmc_gym.comparison.standings import Comparison, Score, Standing
from smpmc_gym.envs.family import EnvFamily, at_points, record_of
from smpmc_gym.errors import ExportError, Infeasible, Undecided
from smpmc_gym.evaluation.agents import Agent
from smpmc_gym.evaluation.reports import points_notes
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.export import TooLargeError
from smpmc_gym.export.held import held_model
from smpmc_gym.model.conditions import SideCondition
from smpmc_gym.model.objectives import Objective, Return
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.interface import InterfaceFeatures
from smpmc_gym.policy.text import counted, number_words, variant_words


class Contest:
    """One call of `compare`."""

    def __init__(self, plan: Plan, setting: Setting, held_out: object) -> None:
        seen, unseen = split(setting, held_out, plan.seed)
        families = [setting.family, (unseen or seen).family]
        self.ranges = tuple(dict.fromkeys(name for f in families for name in record_of(f).ranges))
        self.plan, self.failures = plan, list[str]()
        began = time.perf_counter()
        if unseen is not None or self.ranges or not _is_one_search(plan):
            seen = self._with_model(seen, *_to_export(seen, plan))
        course = Course(seen, by_mean=plan.arguments.get("over") == "mean")
        if "dtpaynt" in plan.methods and not course.has_model:
            raise ValueError(f"dtpaynt needs an exact model. {self.failures[0]} Leave dtpaynt out.")
        self.maker = AgentMaker(course, plan, (time.perf_counter() - began) * course.has_model)
        self.evaluator, self.held_out_evaluator = Evaluator(course, plan), None
        if unseen is not None:
            unseen = _with_features_of(seen, unseen)
            if course.has_model:
                unseen = self._with_model(unseen, at_points(unseen.family), [], is_held_out=True)
            self.held_out_evaluator = Evaluator(Course(unseen), plan)

    def run(self) -> Comparison:
        """Return the report, with a row for each agent that was given and for each method.

        After Ctrl-C it has the rows that were done by then.
        """
        rows: list[Standing] = []
        by_size: dict[int, Policy] = {}
        try:
            self._fill(rows, by_size)
        except (KeyboardInterrupt, Undecided) as error:
            is_ctrl_c = isinstance(error, KeyboardInterrupt) or self.maker.ctrl_c.interrupted
            if not (rows and is_ctrl_c):
                raise
            self.failures.append("Ctrl-C ended the comparison, so whatever came later is missing.")
        held_out = self.held_out_evaluator
        n_held_out = 0 if held_out is None else held_out.setting.n_variants
        notes = [*self._notes(rows, n_held_out), *_policy_notes(rows), *self.failures]
        notes += points_notes(self.ranges)
        setting = self.evaluator.setting
        return Comparison(tuple(rows), by_size, n_held_out, tuple(notes), setting, self.ranges)

    def _with_model(
        self, setting: Setting, family: EnvFamily, sides: list[Objective], is_held_out: bool = False
    ) -> Setting:
        """Export once for all methods. Where that fails and they can do without, say why."""
        plan = self.plan
        if setting.held is not None:
            return setting
        limit = plan.time_limit if plan.may_sample or "time_limit" in plan.arguments else None
        with open_call(limit, **plan.parallel) as call:
            try:
                held = held_model(family, [setting.objective, *sides], setting.features, call)
                return replace(setting, held=held)
            except OutOfTime:
                why = "It took longer to export than time_limit allows."
            except ExportError as error:
                needs_model = (plan.methods or plan.sizes) and not (plan.may_sample or is_held_out)
                if needs_model and not isinstance(error, TooLargeError):
                    raise
                why = str(error).partition(". ")[0].rstrip(".") + "."
        self.failures.append(f"The {'held-out ' * is_held_out}family has no whole model: {why}")
        return setting

    def _fill(self, rows: list[Standing], by_size: dict[int, Policy]) -> None:
        for name, agent in self.plan.given.items():
            rows.append(self._standing(name, Obtained((agent,), size_of(agent))))
        for method in self.plan.methods:
            self._begin(method)
            rows += self._of_method(method)
        for size in self.plan.sizes:
            self._begin(f"the best tree within {counted(size, 'node')}")
            try:
                by_size[size] = self.maker.tree_within(size)
            except Infeasible:
                self.failures.append(
                    f"No tree within {counted(size, 'node')} meets the constraints."
                )

    def _of_method(self, method: str) -> Iterator[Standing]:
        """Yield a method's row, unless it has none."""
        if method == "oracle" and not self.evaluator.course.has_model:
            self.failures.append("oracle is left out, as it needs the whole model.")
        elif method in ("random", "oracle"):
            score = Evaluator.of_chance if method == "random" else Evaluator.of_oracle
            held_out = None if self.held_out_evaluator is None else score(self.held_out_evaluator)
            own = score(self.evaluator)
            assert own is not None
            yield Standing(method, own, held_out)
        else:
            try:
                yield self._standing(method, self.maker.obtain(method))
            except Undecided as error:
                if method != "dtpaynt":
                    raise
                self.failures.append(str(error))

    def _standing(self, name: str, obtained: Obtained) -> Standing:
        agents, size, seconds, curves, sampled = obtained
        policy = agents[0] if name in self.plan.methods and name in SEARCHES else None
        if isinstance(policy, Policy) and self._rests_on_certificate(policy):
            return Standing(name, certified_score(policy), None, *size, seconds, agents)
        scores = self.evaluator.of_runs(agents), self._held_out_score(name, agents)
        drawing = None if sampled is None else self._standing(f"{name}-sampled", sampled)
        return Standing(name, *scores, *size, seconds, agents, curves, drawing)

    def _rests_on_certificate(self, policy: Policy) -> bool:
        """Return whether a search's row can do, or after Ctrl-C must do, with Storm's values."""
        claim, course = policy.certificate, self.maker.course
        if claim.confidence is not None or claim.over == "regret":
            return False
        has_all = len(claim.values) == course.setting.n_variants and not self.ranges
        is_alone = not course.has_model and self.held_out_evaluator is None
        return self.maker.ctrl_c.interrupted or (has_all and is_alone)

    def _held_out_score(self, name: str, agents: tuple[Agent, ...]) -> Score | None:
        """An agent may meet observations there that it cannot read. The rest is still reported."""
        if self.held_out_evaluator is None:
            return None
        try:
            return self.held_out_evaluator.of_runs(agents)
        except ValueError as error:
            self.failures.append(f"{name} cannot act in the held-out variants: {error}")
            return None

    def _notes(self, rows: list[Standing], n_held_out: int) -> list[str]:
        maker, plan, methods = (
            self.maker,
            self.plan,
            {row.name for row in rows} - {*self.plan.given},
        )
        scores = [score for row in rows for score in (row.score, row.held_out) if score]
        runs = f"the mean ± its 95 % interval [lowest, highest] of {plan.runs} runs"
        learners = [name for name in LEARNERS if name in methods]
        steps = " or ".join(dict.fromkeys(f"{plan.steps_of(name):,}" for name in learners))
        nominal = variant_words(maker.nominal_variant.params)
        episodes = counted(plan.episodes, "episode")
        notes = {
            f"* On {counted(n_held_out, 'variant')} held out from training and synthesis. No "
            f"certificate covers them.": n_held_out > 0,
            f"Values with ~ are means of {episodes} a variant, with their 95 % interval. The "
            f"others are exact.": not all(score.exact for score in scores),
            f"Learners get {steps} steps across the family and keep their best checkpoint. Values "
            f"are {runs if plan.runs > 1 else 'of one run'}.": bool(learners),
            "A learner takes its best action. Where it is -sampled, it draws its actions as it "
            "does in training.": any(row.sampled for row in rows),
            f"nominal is the best {'table' if maker.course.has_model else 'tree'} for "
            f"{nominal}.": "nominal" in methods,
            f"dtpaynt's tree is made for {nominal}.": "dtpaynt" in methods,
            "oracle knows the variant, the hidden state and the clock: no agent can beat "
            "it.": "oracle" in methods,
            f"Means are over a sample of {MOST_VARIANTS:,} variants. So is the worst of oracle, "
            f"and a worst with ~.": max(self.evaluator.setting.n_variants, n_held_out)
            > MOST_VARIANTS,
        }
        return [note for note, applies in notes.items() if applies]

    def _begin(self, what: str) -> None:
        if self.maker.ctrl_c.interrupted:
            raise KeyboardInterrupt
        if self.plan.shows_progress:
            print(f"compare: {what}", file=sys.stderr, flush=True)


def _is_one_search(plan: Plan) -> bool:
    """Return whether nothing would share a model. A search then exports what it needs itself."""
    return len(plan.methods) == 1 and plan.methods[0] in SEARCHES and not (plan.given or plan.sizes)


def _to_export(setting: Setting, plan: Plan) -> tuple[EnvFamily, list[Objective]]:
    """Return the family, and further objectives. Only a search for the worst case needs a range."""
    searches = {*plan.methods, *["tree"] * bool(plan.sizes)} & set(SEARCHES)
    needs_ranges = searches - {"mean-tree"} and plan.arguments.get("over", "worst") == "worst"
    sides = [c for c in plan.arguments["constraints"] if isinstance(c, SideCondition)]
    family = setting.family if needs_ranges else at_points(setting.family)
    may_search = searches or not {"viper", "dtpaynt"}.isdisjoint(plan.methods)
    return family, [side.objective for side in sides if may_search]


def _with_features_of(seen: Setting, unseen: Setting) -> Setting:
    """The objective goes on speaking of the features of the family that was learnt from."""
    reads_features = not callable(seen.features) and not isinstance(seen.objective, Return)
    if seen.held is None or unseen.held is not None or not reads_features:
        return unseen
    return replace(unseen, features=InterfaceFeatures(seen.model.interface))


def _policy_notes(rows: list[Standing]) -> Iterator[str]:
    for name, agent in ((row.name, agent) for row in rows for agent in row.agents):
        if isinstance(agent, Policy):
            if (claim := agent.certificate).confidence is not None:
                if name == "nominal":  # Its claim is about one variant alone.
                    continue
                yield (
                    f"{name}: with {100 * claim.confidence:g} % confidence, its {claim.over} value "
                    f"is no worse than {number_words(claim.value)}. That is sampled, and no proof."
                )
            yield from (f"{name}: {note}" for note in agent.notes)
