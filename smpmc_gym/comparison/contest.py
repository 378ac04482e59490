"""Run a comparison: export once, obtain each method's agents, and score them."""

from __future__ import annotations

import sys
import time
from dataclasses import replace

from smpmc_gym._call import open_call
from smpmc_gym.comparison.held_out import split
from smpmc_gym.comparison.methods import AgentMaker, Obtained, size_of
from smpmc_gym.comparison.plan import LEARNERS, SEARCHES, Plan
from smpmc_gym.comparison.scoring import MOST_VARIANTS, Evaluator
from smpmc_gym.comparison.standings import Comparison, Score, Standing
from smpmc_gym.envs.family import at_points, record_of
from smpmc_gym.errors import Infeasible
from smpmc_gym.evaluation.agents import Agent
from smpmc_gym.evaluation.reports import points_notes
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.export.held import held_model
from smpmc_gym.model.conditions import SideCondition
from smpmc_gym.model.objectives import Return
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.interface import InterfaceFeatures
from smpmc_gym.policy.text import counted, variant_words


class Contest:
    """One call of `compare`."""

    def __init__(self, plan: Plan, setting: Setting, held_out: object) -> None:
        seen, unseen = split(setting, held_out, plan.seed)
        families = [setting.family, (unseen or seen).family]
        self.ranges = tuple(dict.fromkeys(name for f in families for name in record_of(f).ranges))
        began = time.perf_counter()
        seen = _with_model(seen, plan)
        self.plan, self.maker = plan, AgentMaker(seen, plan, time.perf_counter() - began)
        self.evaluator, self.held_out_evaluator = Evaluator(seen, plan), None
        if unseen is not None:
            self.held_out_evaluator = Evaluator(_with_features_of(seen, unseen), plan)
        self.failures: list[str] = []

    def run(self) -> Comparison:
        """Return the report, with a row for each agent that was given and for each method."""
        plan, held_out = self.plan, self.held_out_evaluator
        rows = [self._standing(name, Obtained((a,), None)) for name, a in plan.given.items()]
        rows += map(self._of_method, plan.methods)
        by_size = {size: tree for size in plan.sizes if (tree := self._tree_within(size))}
        n_held_out = 0 if held_out is None else held_out.setting.n_variants
        notes = [*self._notes(rows, n_held_out), *_policy_notes(rows), *self.failures]
        notes += points_notes(self.ranges)
        setting = self.evaluator.setting
        return Comparison(tuple(rows), by_size, n_held_out, tuple(notes), setting, self.ranges)

    def _of_method(self, method: str) -> Standing:
        self._say(method)
        if method not in ("random", "oracle"):
            return self._standing(method, self.maker.obtain(method))
        score = Evaluator.of_chance if method == "random" else Evaluator.of_oracle
        held_out = None if self.held_out_evaluator is None else score(self.held_out_evaluator)
        return Standing(method, score(self.evaluator), held_out)

    def _standing(self, name: str, obtained: Obtained) -> Standing:
        agents, seconds = obtained
        scores = self.evaluator.of_runs(agents), self._held_out_score(name, agents)
        return Standing(name, *scores, *size_of(agents[0]), seconds, agents)

    def _held_out_score(self, name: str, agents: tuple[Agent, ...]) -> Score | None:
        """An agent may meet observations there that it cannot read. The rest is still reported."""
        if self.held_out_evaluator is None:
            return None
        try:
            return self.held_out_evaluator.of_runs(agents)
        except ValueError as error:
            self.failures.append(f"{name} cannot act in the held-out variants: {error}")
            return None

    def _tree_within(self, size: int) -> Policy | None:
        self._say(f"the best tree within {counted(size, 'node')}")
        try:
            return self.maker.tree_within(size)
        except Infeasible:
            self.failures.append(f"No tree within {counted(size, 'node')} meets the constraints.")
            return None

    def _notes(self, rows: list[Standing], n_held_out: int) -> list[str]:
        maker, plan, methods = self.maker, self.plan, self.plan.methods
        scores = [score for row in rows for score in (row.score, row.held_out) if score]
        runs = f"the mean [lowest, highest] of {plan.runs} runs" if plan.runs > 1 else "of one run"
        nominal = variant_words(maker.nominal_variant.params)
        episodes = counted(plan.episodes, "episode")
        notes = {
            f"* On {counted(n_held_out, 'variant')} held out from training and synthesis. No "
            f"certificate covers them.": n_held_out > 0,
            f"Values are exact. Those with ~ are means of {episodes} a variant, with their 95 % "
            f"interval.": not all(score.exact for score in scores),
            f"Learners get {counted(plan.steps, 'step')} across the family and keep their best "
            f"checkpoint. Values are {runs}.": not set(methods).isdisjoint(LEARNERS),
            f"nominal is the best table for {nominal}.": "nominal" in methods,
            "oracle knows the variant, the hidden state and the clock: no agent can beat "
            "it.": "oracle" in methods,
            f"Means are over a sample of {MOST_VARIANTS:,} variants. So is the worst of oracle, "
            f"and a worst with ~.": max(maker.setting.n_variants, n_held_out) > MOST_VARIANTS,
        }
        return [note for note, applies in notes.items() if applies]

    def _say(self, what: str) -> None:
        if self.plan.shows_progress:
            print(f"compare: {what}", file=sys.stderr, flush=True)


def _with_model(setting: Setting, plan: Plan) -> Setting:
    """Export once for all methods. Only a search for the worst case needs all of a range."""
    if setting.held is not None or not (plan.methods or plan.sizes):
        return setting
    searches = {*plan.methods, *["tree"] * bool(plan.sizes)} & set(SEARCHES)
    needs_ranges = searches - {"mean-tree"} and plan.options.get("over") != "mean"
    family = setting.family if needs_ranges else at_points(setting.family)
    sides = [c for c in plan.options["constraints"] if isinstance(c, SideCondition) and searches]
    objectives = [setting.objective, *(side.objective for side in sides)]
    with open_call(None, **plan.parallel) as call:
        return replace(setting, held=held_model(family, objectives, setting.features, call))


def _with_features_of(seen: Setting, unseen: Setting) -> Setting:
    """The objective goes on speaking of the features of the family that was learnt from."""
    reads_features = not callable(seen.features) and not isinstance(seen.objective, Return)
    if seen.held is None or unseen.held is not None or not reads_features:
        return unseen
    return replace(unseen, features=InterfaceFeatures(seen.model.interface))


def _policy_notes(rows: list[Standing]) -> list[str]:
    ours = [(row.name, agent) for row in rows for agent in row.agents if isinstance(agent, Policy)]
    return [f"{name}: {note}" for name, policy in ours for note in policy.notes]
