"""Trees with sampled claims, beside published ones: `python benchmarks/sampled.py [QUESTION ...]`.

Each question is asked with confidence 0.95 and one worker. Its tree then plays further episodes,
as a random agent does. LunarLander needs the package `box2d`, and HigherLower `popgym`.
"""

from __future__ import annotations

import argparse
import random
import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import gymnasium as gym
import minigrid  # noqa: F401

import smpmc_gym as sg

FURTHER_EPISODES = 100


class Question(NamedTuple):
    """The arguments of `synthesize`, and the best tree that others have published."""

    arguments: Callable[[], dict[str, Any]]
    published: str = "none"


def pole(half_length: float) -> gym.Env:
    env = gym.make("CartPole-v1")
    env.unwrapped.length = half_length
    env.unwrapped.polemass_length = env.unwrapped.masspole * half_length
    return env


def lander() -> dict[str, Any]:
    from gymnasium.envs.box2d.lunar_lander import heuristic

    env = gym.make("LunarLander-v3")
    start = lambda observation: heuristic(env, observation)  # noqa: E731
    return {"family": "LunarLander-v3", "start": start, "max_nodes": 63, "time_limit": 300}


def cards() -> dict[str, Any]:
    from popgym.envs.higher_lower import HigherLowerEasy

    return {"family": HigherLowerEasy, "objective": sg.Return(worst=-1)}


def plain(family: object, **arguments: Any) -> Callable[[], dict[str, Any]]:
    return lambda: {"family": family, **arguments}


POLES = sg.EnvFamily(pole, vary={"half_length": [0.25, 0.5, 1.0]})
# The published trees are those of MENS-DT-RL (Costa and others, 2024) and of SYMPOL.
QUESTIONS = {
    "CartPole": Question(plain("CartPole-v1"), "5 nodes, 500"),
    "poles": Question(plain(POLES, max_nodes=9)),
    "MountainCar": Question(plain("MountainCar-v0"), "7 nodes, -100.5 at best, -106.3 typically"),
    "Acrobot": Question(plain("Acrobot-v1"), "79 nodes, -80"),
    "DoorKey": Question(plain("MiniGrid-DoorKey-8x8-v0")),
    "Unlock": Question(plain("MiniGrid-Unlock-v0", time_limit=60)),
    "FourRooms": Question(plain("MiniGrid-FourRooms-v0")),
    "GoToRedBall": Question(plain("BabyAI-GoToRedBall-v0")),
    "HigherLower": Question(cards),
    "LunarLander": Question(lander, "27 nodes, 200.7; 63 nodes, 250.0"),
}


def run(name: str, seeds: int) -> None:
    """Print each run, and the medians."""
    arguments, results = QUESTIONS[name].arguments(), []
    family = arguments["family"]
    for seed in range(seeds):
        began = time.perf_counter()
        policy = sg.synthesize(**arguments, confidence=0.95, seed=seed, progress=False)
        seconds, claim = time.perf_counter() - began, policy.certificate
        further = sg.evaluate(policy, family, episodes=FURTHER_EPISODES).worst.mean
        results.append((policy.n_nodes, claim.value, further))
        kind = "a proof" if claim.confidence is None else f"{claim.episodes:,} episodes"
        print(
            f"  {name}, seed {seed}: {policy.n_nodes} nodes, claim {claim.value:.4g} by {kind}, "
            f"further episodes {further:.4g}, {seconds:.1f} s",
            flush=True,
        )
    n_actions = len(policy.interface.actions)
    chance = sg.evaluate(lambda _: random.randrange(n_actions), family, episodes=FURTHER_EPISODES)
    nodes, value, further = map(median, zip(*results, strict=True))
    print(
        f"{name}: {nodes:g} nodes, claim {value:.4g}, further episodes {further:.4g}; random agent "
        f"{chance.worst.mean:.4g}; published: {QUESTIONS[name].published}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("questions", nargs="*", help=f"of {list(QUESTIONS)}; default: all")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each question")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    sg.synthesize("FrozenLake-v1", max_nodes=3)  # The kernels are loaded before anything is timed.
    for name in arguments.questions or QUESTIONS:
        run(name, arguments.seeds)


if __name__ == "__main__":
    main()
