"""Put a synthesized tree, baselines and users' own agents side by side."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from smpmc_gym._arguments import whole_number
from smpmc_gym._workers import ExecutorLike
from smpmc_gym.comparison.plan import METHODS, Plan, method_name
from smpmc_gym.comparison.standings import Comparison
from smpmc_gym.constraints.kinds import as_constraints
from smpmc_gym.envs.family import FamilyLike
from smpmc_gym.envs.training import FamilyEnv
from smpmc_gym.evaluation.agents import Agent, as_agent
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.export.held import Model
from smpmc_gym.model.objectives import Objective
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.extras import Extra, require
from smpmc_gym.policy.features import Features
from smpmc_gym.synthesis import synthesize

_EXTRAS: dict[str, tuple[Extra, ...]] = {
    "ppo": ("rl",),
    "dqn": ("rl",),
    "viper": ("viper", "rl"),
    "dtpaynt": ("dtpaynt",),
}


def compare(
    family: FamilyLike | Model,
    objective: Objective | None = None,
    *,
    methods: Iterable[str] = ("tree", "q-learning", "nominal", "random", "oracle"),
    agents: Mapping[str, Agent] | None = None,
    held_out: FamilyLike | Model | float | None = None,
    steps: int = 50_000,
    runs: int = 3,
    episodes: int = 1000,
    seed: int = 0,
    sizes: Iterable[int] = (),
    options: Mapping[str, Mapping[str, Any]] | None = None,
    features: Features | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    progress: bool | None = None,
    **arguments: Any,
) -> Comparison:
    """Obtain agents in several ways, and report each one's worst and mean value, size and time.

    Args:
        family: A family, one environment, an id, a list of environments, or a `Model`.
        objective: By default that of the first policy in `agents`, or else `Return()`.
        methods: Any of "tree", "mean-tree" (with `over="mean"`), "table", "q-learning", "ppo",
            "dqn", "viper" (a network, distilled), "dtpaynt" (PAYNT's tree for one variant),
            "nominal" (the best table for that variant), "random" and "oracle" (the best that can
            be done in each variant).
        agents: Further agents by name, of any kind that `evaluate` takes.
        held_out: A second family, or a share of the first, that no method gets to see.
        steps: The budget of environment steps for one training run.
        runs: How many training runs, with the seeds `seed`, `seed + 1` and so on.
        episodes: How many in each variant, for an agent that has no exact value.
        seed: Decides the share held out, the training runs and the rollouts.
        sizes: Also find the best tree within each of these numbers of nodes, for `plot_sizes`.
        options: Settings by method, such as `{"ppo": {"learning_rate": 3e-4, "steps": 10**5}}`.
        features: What all methods see of an observation. By default the family's own.
        workers: How many processes export, search and play.
        executor: A `concurrent.futures.Executor` or a Dask `Client` for the same.
        progress: Whether to say what is running. None: on a terminal or in a notebook.
        **arguments: Further arguments of `synthesize`, such as `max_nodes` and `over`. `time_limit`
            is for each search. With `confidence`, the family may be one that has no exact model.
    """
    # These bring in Z3, Storm and numba.
    from smpmc_gym.comparison.contest import Contest
    from smpmc_gym.comparison.options import read_options

    given = _read_agents(agents)
    _check_arguments(arguments)
    arguments["constraints"] = as_constraints(arguments.get("constraints"))
    if type(family) is FamilyEnv:
        arguments["over"] = "mean"
    sizes = {whole_number("Each of sizes", size, least=1) for size in _listed("sizes", sizes)}
    methods = _read_methods(methods, given)
    plan = Plan(
        methods=methods,
        given=given,
        sizes=sorted(sizes),
        steps=whole_number("steps", steps, least=1),
        runs=whole_number("runs", runs, least=1),
        episodes=whole_number("episodes", episodes, least=1),
        seed=whole_number("seed", seed, least=0),
        options=read_options(options, methods, _search_arguments()),
        arguments=arguments | {"progress": progress},
        parallel={"workers": workers, "executor": executor},
        shows_progress=_shows(progress),
    )
    first = next((agent for agent in given.values() if isinstance(agent, Policy)), None)
    setting = Setting.of(first, family, objective, features)
    return Contest(plan, setting, held_out).run()


def _shows(progress: bool | None) -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress


def _read_agents(agents: object) -> dict[str, Agent]:
    agents = {} if agents is None else agents
    if not isinstance(agents, Mapping) or not all(isinstance(name, str) for name in agents):
        raise TypeError(f'agents must name each one, as in {{"mine": model}}, not {agents!r:.80}.')
    return {name: as_agent(agent) for name, agent in agents.items()}


def _read_methods(methods: object, given: Mapping[str, Agent]) -> list[str]:
    names = [methods] if isinstance(methods, str) else _listed("methods", methods)
    chosen = list(dict.fromkeys(map(method_name, names)))
    if unknown := [name for name in chosen if name not in METHODS]:
        raise ValueError(f"There is no method {unknown[0]!r}. The methods: {', '.join(METHODS)}.")
    if twice := [name for name in chosen if name in given]:
        raise ValueError(
            f"{twice[0]!r} is in both agents and methods. Rename the agent, or drop the method."
        )
    if not chosen and not given:
        raise ValueError("There is nothing to compare. Give methods, agents or both.")
    for method in chosen:
        for extra in _EXTRAS.get(method, ()):
            require(extra)
    return chosen


def _listed(name: str, values: object) -> list[Any]:
    if not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list, not {values!r}.")
    return list(values)


def _search_arguments() -> set[str]:
    return inspect.signature(synthesize).parameters.keys() - {"tree"}


def _check_arguments(arguments: Mapping[str, Any]) -> None:
    """A misspelt argument is reported before any training."""
    known = _search_arguments()
    if unknown := [name for name in arguments if name not in known]:
        own = [name for name in inspect.signature(compare).parameters if name != "arguments"]
        names = ", ".join([*own, *sorted(known - {*own})])
        raise TypeError(f"compare takes no argument {unknown[0]!r}. It takes: {names}.")
