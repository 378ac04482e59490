"""Answer for environments from PyPI, and hold each claim against plain play.

    pip install --no-deps --target packages $(python benchmarks/published.py --packages)
    python benchmarks/published.py --site packages [folder of an earlier release]...

Each environment is given by its id, class or factory, and again as an instance. Where there is no
answer, the earlier releases are asked, and `--cache` keeps what they say. The exit code is 1 if a
claim fails, a call crashes, or an earlier release has answered where this one does not. Each call
runs in a forked process, so that none can damage the next.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib
import json
import math
import multiprocessing
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import smpmc_gym as sg

FORMS = ("maker", "instance")
EPISODES, PLAY_SECONDS, STANDARD_ERRORS = 400, 1.0, 5
STEPS = 30
"""The time limit of an environment that has none, or a long one."""


class Case(NamedTuple):
    """`load` returns what makes the environment, and the arguments for that."""

    package: str
    load: Callable[[], tuple[str | Callable[..., gym.Env], dict[str, object]]]


def registered(package: str, module: str, name: str, **arguments: object) -> Case:
    def load() -> tuple[str, dict[str, object]]:
        imported = importlib.import_module(module)
        if name not in gym.registry:
            imported.register()
        return name, arguments

    return Case(package, load)


def of_class(package: str, module: str, name: str, **arguments: object) -> Case:
    return Case(package, lambda: (getattr(importlib.import_module(module), name), arguments))


def scalarized(name: str, weights: list[float]) -> Case:
    def make() -> gym.Env:
        wrappers = importlib.import_module("mo_gymnasium.wrappers")
        env = gym.make(name, max_episode_steps=STEPS, disable_env_checker=True)
        return wrappers.LinearReward(env, weight=np.array(weights))

    return Case("mo-gymnasium", lambda: (make, {}))


def random_mdp(n_states: int) -> dict[str, object]:
    """Return the arguments of a sparse MDP, whose tables are large for so few branches."""
    chance = np.random.default_rng(0)
    moves = np.zeros((n_states, n_states, 2))
    for state, action in np.ndindex(n_states, 2):
        moves[chance.choice(n_states, 2, replace=False), state, action] = 0.5
    start = np.eye(n_states)[0]
    return {"p_0": start, "p": moves, "r": chance.integers(3, size=moves.shape).astype(float)}


def all_cases() -> dict[str, Case]:
    short = {"max_episode_steps": STEPS}
    cases = {}

    def add(package: str, module: str, names: str, **arguments: object) -> None:
        cases.update({n: registered(package, module, n, **arguments) for n in names.split()})

    add("gymnasium", "gymnasium", "FrozenLake-v1 CliffWalking-v1 Blackjack-v1", **short)
    add("minigrid", "minigrid", "MiniGrid-Empty-5x5-v0 MiniGrid-DistShift1-v0")
    classics = "5Walk-v0 ClassicGridworld-v1 DynaMaze-v0 FourRooms-v0 WindyGridworld-v0"
    add("gym-classics2", "gym_classics2", classics, **short)
    seals = "Branching-v0 EarlyTermPos-v0 InitShiftTrain-v0 RiskyPath-v0 CliffWorld15x6-v0"
    add("seals", "seals", " ".join(f"seals/{name}" for name in seals.split()), **short)
    safety = [f"safety_gridworlds/{n}-v0" for n in ("IslandNavigation", "ConveyorBelt", "Sokoban")]
    add("safety-gridworlds-gymnasium", "safety_gridworlds_gymnasium", " ".join(safety), **short)
    add("gym-simplegrid", "gym_simplegrid", "SimpleGrid-4x4-v0", **short)
    add("kraken-crossing", "kraken_crossing", "KrakenCrossing-v0", **short)
    add("edugrid", "edugrid", "philsteg/EduGrid-v0", **short)
    add("matrix-mdp-gym", "matrix_mdp", "matrix_mdp/MatrixMDP-v0", **random_mdp(70), **short)
    cliff = ("cliffcircular", "cliffcircular.cliffcircular", "CliffCircularEnv")
    return cases | {
        "CliffCircularEnv": of_class(*cliff, max_episode_steps=2, disable_no_op_act=False),
        "RepeatFirst": of_class("popgym", "popgym.envs.repeat_first", "RepeatFirstEasy"),
        "deep-sea-treasure-v0": scalarized("deep-sea-treasure-v0", [1, 0.5]),
        "fruit-tree-v0": scalarized("fruit-tree-v0", [1 / 6] * 6),
        "resource-gathering-v0": scalarized("resource-gathering-v0", [1, 1, 1]),
        "fishwood-v0": scalarized("fishwood-v0", [1, 0.1]),
    }


CASES = all_cases()


def made(maker: str | Callable[..., gym.Env], arguments: dict[str, object]) -> gym.Env:
    return gym.make(maker, **arguments) if isinstance(maker, str) else maker(**arguments)


def returns_of(env: gym.Env, act: Callable[[object], object]) -> list[float]:
    """Play whole episodes, with nothing of this package in the environment."""
    totals: list[float] = []
    end = time.process_time() + PLAY_SECONDS
    while len(totals) < EPISODES and (len(totals) < 30 or time.process_time() < end):
        (observation, _), total, is_over = env.reset(seed=len(totals)), 0.0, False
        while not is_over:
            observation, reward, terminated, truncated, _ = env.step(act(observation))
            total, is_over = total + float(reward), terminated or truncated
        totals.append(total)
    return totals


def margin(totals: list[float]) -> float:
    """Return how far a mean may lie from the truth. An outcome that was never seen adds to that."""
    unseen = max(1.0, *map(abs, totals)) * STANDARD_ERRORS / len(totals)
    return STANDARD_ERRORS * float(np.std(totals)) / math.sqrt(len(totals)) + unseen


def ask(name: str, form: str, seconds: float) -> dict[str, object]:
    """Return the outcome of one call. The policy must earn its value, and chance not its bound."""
    maker, arguments = CASES[name].load()
    env = made(maker, arguments)
    given = (made(maker, arguments), {}) if form == "instance" else (maker, arguments)
    try:
        policy = sg.synthesize(sg.EnvFamily(given[0], **given[1]), tree=False, time_limit=seconds)
    except (sg.ExportError, sg.Undecided) as error:
        return {"outcome": "no answer", "words": f"{type(error).__name__}: {error}"}
    value, bound = policy.certificate.value, policy.certificate.bound
    env.action_space.seed(0)
    own, by_chance = returns_of(env, policy), returns_of(env, lambda _: env.action_space.sample())
    holds = abs(np.mean(own) - value) <= margin(own)
    holds &= np.mean(by_chance) <= bound + margin(by_chance)
    words = f"claims {value:.4f}, plays {np.mean(own):.4f} +- {margin(own):.4f}"
    return {"outcome": "holds" if holds else "FAILS", "words": words, "claim": [value, bound]}


def ask_apart(name: str, form: str, seconds: float) -> dict[str, object]:
    """Do as `ask` in a process of its own. A crash is an outcome too."""

    def work(pipe: Connection) -> None:
        try:
            with contextlib.redirect_stdout(None):  # Some environments print.
                pipe.send(ask(name, form, seconds))
        except Exception as error:
            pipe.send({"outcome": "CRASHES", "words": repr(error)})

    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    (process := context.Process(target=work, args=(theirs,))).start()
    process.join(seconds + 60)
    process.kill()
    return ours.recv() if ours.poll() else {"outcome": "CRASHES", "words": "The process died."}


def ask_all(keys: list[str], seconds: float, *, prints: bool) -> dict[str, dict[str, object]]:
    lake = sg.EnvFamily("FrozenLake-v1", desc=["SG"])
    sg.synthesize(lake, tree=False, time_limit=120)  # This loads the kernels for all forks.
    results = {}
    for key in keys:
        result = results[key] = ask_apart(*key.split(), seconds)
        if prints:
            print(f"{key:48} {result['outcome']:10} {result['words']:.160}", flush=True)
    return results


def answered_by(release: Path, keys: list[str], options: argparse.Namespace) -> list[str]:
    """Return those of some calls that an earlier release answers rightly."""
    cache = json.loads(options.cache.read_text()) if options.cache.exists() else {}
    known = cache.setdefault(f"{release.resolve()} in {options.seconds:g} s", {})
    if missing := [key for key in keys if key not in known]:
        command = [sys.executable, __file__, f"--seconds={options.seconds}", "--json", *missing]
        path = os.pathsep.join(map(str, [release.resolve(), *options.site]))
        done = subprocess.run(
            command, env=os.environ | {"PYTHONPATH": path}, stdout=subprocess.PIPE, check=True
        )
        known.update(json.loads(done.stdout.splitlines()[-1]))
        options.cache.write_text(json.dumps(cache, indent=1))
    return [key for key in keys if known[key]["outcome"] == "holds"]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("releases", nargs="*", type=Path, help="folders that hold a smpmc_gym")
    parser.add_argument("--site", action="append", default=[], help="a folder of packages")
    parser.add_argument("--seconds", type=float, default=5, help="the time limit of a call")
    parser.add_argument("--only", default="", help="a part of the names to run")
    parser.add_argument("--cache", type=Path, default=Path("published.json"))
    parser.add_argument("--packages", action="store_true", help="print what to install")
    parser.add_argument("--json", nargs="+", help=argparse.SUPPRESS)
    return parser.parse_args()


def main() -> int:
    options = parse()
    sys.path += options.site
    warnings.simplefilter("ignore")
    os.environ["PYGAME_HIDE_SUPPORT_PROMPT"] = "1"
    if options.packages:
        print(*sorted({case.package for case in CASES.values()} - {"gymnasium"}))
        return 0
    if options.json:
        print("\n" + json.dumps(ask_all(options.json, options.seconds, prints=False)))
        return 0
    keys = [f"{name} {form}" for name in CASES if options.only in name for form in FORMS]
    results = ask_all(keys, options.seconds, prints=True)
    for name in CASES:  # A value of one form is held against the bound of the other.
        both = [results.get(f"{name} {form}", {}) for form in FORMS]
        values, bounds = zip(
            *(each.get("claim", (-math.inf, math.inf)) for each in both), strict=True
        )
        if max(values) > min(bounds) + 1e-6 * max(1, abs(min(bounds))):
            print(f"{name} has the value {max(values)} and the bound {min(bounds)}")
            both[0]["outcome"] = "FAILS"
    outcomes = [result["outcome"] for result in results.values()]
    print(", ".join(f"{kind}: {outcomes.count(kind)}" for kind in sorted(set(outcomes))))
    unanswered = [key for key in keys if results[key]["outcome"] != "holds"]
    lost = {release: answered_by(release, unanswered, options) for release in options.releases}
    for release, some in lost.items():
        print(f"answered by {release} alone: {', '.join(some) or 'none'}")
    return int(any(lost.values()) or not {"holds", "no answer"}.issuperset(outcomes))


if __name__ == "__main__":
    sys.exit(main())
