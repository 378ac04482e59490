"""Estimate any agent's value by playing episodes."""

from __future__ import annotations

import random
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from smpmc_gym._arguments import whole_number
from smpmc_gym._deadline import Deadline
from smpmc_gym._warnings import warn
from smpmc_gym._workers import ExecutorLike, open_workers
from smpmc_gym.envs.family import FamilyLike, record_of
from smpmc_gym.envs.instances import layers, reseed
from smpmc_gym.envs.record import Variant
from smpmc_gym.evaluation.agents import Actor, Agent, as_agent, global_generators_kept
from smpmc_gym.evaluation.episodes import Scored, moves, play_seeded
from smpmc_gym.evaluation.intervals import mean_interval
from smpmc_gym.evaluation.names import check_names
from smpmc_gym.evaluation.reports import Estimate, Evaluation
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.export.held import Model
from smpmc_gym.model.objectives import Objective
from smpmc_gym.policy.certificate import ByVariant, variant_key
from smpmc_gym.policy.features import Features
from smpmc_gym.policy.text import counted

_EPISODES_A_TASK = 250
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


class _Job(NamedTuple):
    actor: Actor
    setting: Setting
    variants: list[Variant]
    episodes: int
    seed: int
    max_steps: int


def evaluate(
    agent: Agent,
    family: FamilyLike | Model,
    objective: Objective | None = None,
    *,
    episodes: int = 1000,
    seed: int = 0,
    max_steps: int = 10_000,
    features: Features | None = None,
    max_variants: int = 10_000,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
) -> Evaluation:
    """Roll an agent out in the real environments. Each variant gets a mean and a 95 % interval.

    Args:
        agent: A policy, anything with Stable-Baselines3's `predict`, or a function from
            observation to action. If that has a `reset()`, it is called before each episode.
        family: A family, one environment, an id, a list of environments, or a `Model`.
        objective: By default the policy's own, or else `Return()`.
        episodes: How many in each variant.
        seed: The same seed gives the same report, with any number of workers.
        max_steps: A longer episode is cut off, with a warning.
        features: What `step.features` holds. By default the policy's own, or else the family's.
        max_variants: Of a larger family, a uniform sample of this size is played.
        workers: How many processes play.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to play on.

    Returns:
        A report that yields an estimate for each variant. `.worst` is the worst of them, and
        each has the `worst_seed` that begins its worst episode again.

    Example:
        report = evaluate(policy, family, episodes=200)
        print(report.worst.mean, report.worst.low, report.worst.high)
    """
    agent = as_agent(agent)
    setting = Setting.of(agent, family, objective, features)
    check_names(agent, setting.family)
    episodes = whole_number("episodes", episodes, least=1)
    seed = whole_number("seed", seed, least=0)
    max_steps = whole_number("max_steps", max_steps, least=1)
    variants = setting.variants(max_variants, seed)
    job = _Job(Actor(agent), setting, variants, episodes, seed, max_steps)
    starts = range(0, episodes, _EPISODES_A_TASK)
    tasks = [(variant, start) for variant in range(len(job.variants)) for start in starts]
    with open_workers(workers, executor) as pool, global_generators_kept():
        played = np.concatenate(pool.map(_play, job, tasks, Deadline()))
    estimates = list(map(partial(_estimate, job), job.variants, played.reshape(-1, episodes, 3)))
    _warn_of_cut_offs(estimates, max_steps)
    by_variant = ByVariant((estimate.variant, estimate) for estimate in estimates)
    ranges = tuple(record_of(setting.family).ranges)
    return Evaluation(by_variant, setting.n_variants, setting.maximize, ranges)


def _play(job: _Job, task: tuple[int, int]) -> np.ndarray:
    """Play some episodes of one variant. Their chance depends on the task and the seed alone."""
    variant, start = task
    seeds = np.random.default_rng([job.seed, variant, start])
    resets = seeds.integers(2**32, size=min(_EPISODES_A_TASK, job.episodes - start)).tolist()
    make = partial(Scored, job.variants[variant], job.setting)
    return np.array(play_seeded(make, seeds, lambda env: [_episode(job, env, s) for s in resets]))


def begin_episode(env: gym.Env, seed: int) -> tuple[Any, dict[str, Any]]:
    """Reset with a seed that fixes all of the episode's chance, so that it can be played again.

    That includes the global generators, and those that an environment keeps beside `np_random`.
    """
    random.seed(seed)
    np.random.seed(seed % 2**32)
    held = (value for layer in layers(env) for value in vars(layer).values())
    owned = [value for value in held if isinstance(value, _GENERATORS)]
    others = random.Random(seed + 2**32)
    for generator in (*owned, env.action_space.np_random):
        reseed(generator, others.getrandbits(32))
    return env.reset(seed=seed)


def _episode(job: _Job, env: gym.Env, seed: int) -> tuple[float, bool, int]:
    """Play one episode. Return its value, whether it was cut off, and its seed."""
    discount = job.setting.objective._measure.discount
    value, weight = 0.0, 1.0
    for move in islice(moves(env, job.actor, begin_episode(env, seed)), job.max_steps):
        value += weight * move.reward
        weight *= discount
        # Under a discount, the rest of an endless episode is soon too small for a float.
        if move.ends or weight < 1e-20:
            return value, False, seed
    return value, True, seed


def _estimate(job: _Job, variant: Variant, outcomes: np.ndarray) -> Estimate:
    values, cut_off, seeds = outcomes.T
    worst_seed = int(seeds[values.argmin() if job.setting.maximize else values.argmax()])
    counts = len(values), int(cut_off.sum())
    return Estimate(variant_key(variant), *mean_interval(values), *counts, worst_seed)


def _warn_of_cut_offs(estimates: list[Estimate], max_steps: int) -> None:
    if cut_off := sum(estimate.cut_off for estimate in estimates):
        warn(
            f"{counted(cut_off, 'episode')} had not ended after max_steps={max_steps:,} and got "
            f"cut off, so the means leave out the rest. The agent may be in a loop. Raise "
            f"max_steps, or give the objective a horizon."
        )
