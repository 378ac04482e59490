"""Put a synthesized tree, baselines and users' own agents side by side."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from smpmc_gym._arguments import whole_number
from smpmc_gym._workers import open_workers
from smpmc_gym.comparison.held_out import split
from smpmc_gym.comparison.methods import LEARNERS, METHODS, AgentMaker, Obtained, size_of
from smpmc_gym.comparison.scoring import MOST_VARIANTS, Evaluator
from smpmc_gym.comparison.standings import Comparison, Score, Standing
from smpmc_gym.envs.family import EnvFamily, record_of
from smpmc_gym.envs.training import FamilyEnv
from smpmc_gym.errors import Infeasible
from smpmc_gym.evaluation.agents import as_agent
from smpmc_gym.evaluation.reports import points_notes
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.model.objectives import Objective, Return
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.extras import require
from smpmc_gym.policy.features import Features
from smpmc_gym.policy.interface import InterfaceFeatures
from smpmc_gym.policy.text import counted, variant_words
from smpmc_gym.synthesis import synthesize


def compare(
    family: object,
    objective: Objective | None = None,
    *,
    methods: Iterable[str] = ("tree", "q-learning", "nominal", "random", "oracle"),
    agents: Mapping[str, Any] | None = None,
    held_out: object = None,
    steps: int = 50_000,
    runs: int = 3,
    episodes: int = 1000,
    seed: int = 0,
    sizes: Iterable[int] = (),
    features: Features | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Obtain agents in several ways, and report each one's worst and mean value, size and time.

    Args:
        family: A family, one environment, an id, or a list of environments.
        objective: By default that of the first policy in `agents`, or else `Return()`.
        methods: Any of "tree", "mean-tree" (with `over="mean"`), "table", "q-learning", "ppo",
            "dqn", "nominal" (the best table for one variant), "random" and "oracle" (the best that
            can be done in each variant).
        agents: Further agents by name, of any kind that `evaluate` takes.
        held_out: A second family, or a share of the first, that no method gets to see.
        steps: The budget of environment steps for one training run.
        runs: How many training runs, with the seeds `seed`, `seed + 1` and so on.
        episodes: How many in each variant, for an agent that has no exact value.
        seed: Decides the share held out, the training runs and the rollouts.
        sizes: Also find the best tree within each of these numbers of nodes, for `plot_sizes`.
        features: What all methods see of an observation. By default the family's own.
        workers: How many processes export, search and play.
        executor: A `concurrent.futures.Executor` or a Dask `Client` for the same.
        progress: Whether to say what is running. None: on a terminal or in a notebook.
        **options: Further arguments of `synthesize`, such as `max_nodes` and `over`.
    """
    given = _read_agents(agents)
    chosen = _read_methods(methods, given)
    sizes = sorted(
        {whole_number("Each of sizes", size, least=1) for size in _listed("sizes", sizes)}
    )
    steps, runs = whole_number("steps", steps, least=1), whole_number("runs", runs, least=1)
    episodes, seed = (
        whole_number("episodes", episodes, least=1),
        whole_number("seed", seed, least=0),
    )
    _check_options(options)
    if type(family) is FamilyEnv:
        options["over"] = "mean"
    first = next((agent for agent in given.values() if isinstance(agent, Policy)), None)
    setting = Setting.of(first, family, objective, features)
    seen, unseen = split(setting.family, held_out, seed)
    ranges = {
        name: None
        for f in (setting.family, seen if unseen is None else unseen)
        for name in record_of(f).ranges
    }
    setting = replace(setting, family=seen)
    parallel = {"workers": workers, "executor": executor}
    if chosen or sizes:  # Export now, on the workers, so that no learner's time includes it.
        with open_workers(workers, executor) as pool:
            setting.model(pool)
    options |= {"progress": progress, **parallel}
    maker = AgentMaker(setting, steps, runs, seed, options)
    evaluator = Evaluator(setting, episodes, seed, parallel)
    contest = _Contest(
        maker, evaluator, _evaluator_of(unseen, evaluator, bool(chosen)), _shows(progress)
    )
    comparison = contest.run(chosen, given, sizes)
    return replace(comparison, notes=(*comparison.notes, *points_notes(ranges)), ranges=(*ranges,))


@dataclass
class _Contest:
    maker: AgentMaker
    evaluator: Evaluator
    held_out_evaluator: Evaluator | None
    shows_progress: bool
    failures: list[str] = field(default_factory=list)

    def run(self, methods: list[str], given: dict[str, Any], sizes: list[int]) -> Comparison:
        rows = [self._standing(name, Obtained((agent,), None)) for name, agent in given.items()]
        rows += map(self._of_method, methods)
        by_size = {size: tree for size in sizes if (tree := self._tree_within(size))}
        n_held_out = (
            0 if self.held_out_evaluator is None else self.held_out_evaluator.setting.n_variants
        )
        notes = (*self._notes(methods, rows, n_held_out), *_policy_notes(rows), *self.failures)
        return Comparison(tuple(rows), by_size, n_held_out, notes, self.evaluator.setting)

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

    def _held_out_score(self, name: str, agents: tuple[Any, ...]) -> Score | None:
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

    def _notes(self, methods: list[str], rows: list[Standing], n_held_out: int) -> list[str]:
        maker = self.maker
        scores = [score for row in rows for score in (row.score, row.held_out) if score]
        runs = (
            f"the mean [lowest, highest] of {maker.runs} runs" if maker.runs > 1 else "of one run"
        )
        nominal = variant_words(maker.nominal_variant.params)
        episodes = counted(self.evaluator.episodes, "episode")
        notes = {
            f"* On {counted(n_held_out, 'variant')} held out from training and synthesis. No "
            f"certificate covers them.": n_held_out > 0,
            f"Values are exact. Those with ~ are means of {episodes} a variant, with their 95 % "
            f"interval.": not all(score.exact for score in scores),
            f"Learners get {counted(maker.steps, 'step')} across the family and keep their best "
            f"checkpoint. Values are {runs}.": not set(methods).isdisjoint(LEARNERS),
            f"nominal is the best table for {nominal}.": "nominal" in methods,
            "oracle knows the variant, the hidden state and the clock: no agent can beat "
            "it.": "oracle" in methods,
            f"Means are over a sample of {MOST_VARIANTS:,} variants. So is the worst of oracle, "
            f"and a worst with ~.": max(maker.setting.n_variants, n_held_out) > MOST_VARIANTS,
        }
        return [note for note, applies in notes.items() if applies]

    def _say(self, what: str) -> None:
        if self.shows_progress:
            print(f"compare: {what}", file=sys.stderr, flush=True)


def _evaluator_of(
    unseen: EnvFamily | None, evaluator: Evaluator, has_model: bool
) -> Evaluator | None:
    """The objective goes on speaking of the features of the family that was learnt from."""
    if unseen is None:
        return None
    setting = replace(evaluator.setting, family=unseen)
    if has_model and not callable(setting.features) and not isinstance(setting.objective, Return):
        setting = replace(setting, features=InterfaceFeatures(evaluator.setting.model().interface))
    return replace(evaluator, setting=setting)


def _policy_notes(rows: list[Standing]) -> list[str]:
    ours = [(row.name, agent) for row in rows for agent in row.agents if isinstance(agent, Policy)]
    return [f"{name}: {note}" for name, policy in ours for note in policy.notes]


def _shows(progress: bool | None) -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress


def _read_agents(agents: object) -> dict[str, Any]:
    agents = {} if agents is None else agents
    if not isinstance(agents, Mapping) or not all(isinstance(name, str) for name in agents):
        raise TypeError(f'agents must name each one, as in {{"mine": model}}, not {agents!r:.80}.')
    return {name: as_agent(agent) for name, agent in agents.items()}


def _read_methods(methods: object, given: Mapping[str, Any]) -> list[str]:
    names = [methods] if isinstance(methods, str) else _listed("methods", methods)
    chosen = list(dict.fromkeys(str(name).lower().replace("_", "-") for name in names))
    if unknown := [name for name in chosen if name not in METHODS]:
        raise ValueError(f"There is no method {unknown[0]!r}. The methods: {', '.join(METHODS)}.")
    if twice := [name for name in chosen if name in given]:
        raise ValueError(
            f"{twice[0]!r} is in both agents and methods. Rename the agent, or drop the method."
        )
    if not chosen and not given:
        raise ValueError("There is nothing to compare. Give methods, agents or both.")
    if "ppo" in chosen or "dqn" in chosen:
        require("rl")
    return chosen


def _listed(name: str, values: object) -> list[Any]:
    if not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list, not {values!r}.")
    return list(values)


def _check_options(options: Mapping[str, Any]) -> None:
    """A misspelt argument is reported before any training."""
    known = inspect.signature(synthesize).parameters.keys() - {"tree"}
    if unknown := [name for name in options if name not in known]:
        own = [name for name in inspect.signature(compare).parameters if name != "options"]
        names = ", ".join([*own, *sorted(known - {*own})])
        raise TypeError(f"compare takes no argument {unknown[0]!r}. It takes: {names}.")
