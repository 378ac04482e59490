"""Hold our tree against RL and against two other tools' trees, and print the tables.

python benchmarks/compare_rl.py [--steps N] [--runs N] [--only NAME] [--out FOLDER]

The default budgets are small, so that all cases together take about ten minutes of one core.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import smpmc_gym as sg
from smpmc_gym.solve.local.reshaping.base import load_editing_kernels

RIVALS = ("tree", "viper", "dtpaynt", "ppo", "random", "oracle")
ALL = ("tree", "mean-tree", "table", "viper", "dtpaynt", "ppo", "dqn", "q-learning", "nominal")
ALL += ("random", "oracle")
BUDGET = {"methods": ALL, "steps": 30_000, "runs": 3, "time_limit": 10}
BUDGET["options"] = {"viper": {"rounds": 5, "steps_per_round": 1_000}}
MINIGRID = ("Empty-Random-6x6", "DoorKey-5x5", "LavaGapS5", "LavaGapS7", "DistShift1")
"""The tasks of SYMPOL (Marton and others, ICLR 2025). Their layouts are drawn by `reset`."""

WAREHOUSE = """
S . ? . . .
. . . . ? .
? . H . . .
. . ? . H .
. ? . . . G
"""


def lakes(rates, **kwargs):
    return sg.EnvFamily("FrozenLake-v1", vary={"success_rate": rates}, **kwargs)


def minigrid(task):
    return {"family": f"MiniGrid-{task}-v0", "methods": RIVALS, "steps": 10_000, "runs": 2}


CASES = {
    "lake": lambda: {
        "family": lakes([1 / 3, 0.5, 0.75]),
        "held_out": lakes([0.4, 0.6, 0.9]),
    },
    "robot": lambda: {
        "family": sg.gridworld_family(
            WAREHOUSE, sensors="neighbors", slip=0.1, max_episode_steps=40
        ),
        "held_out": 0.25,
        "max_nodes": 11,
    },
    "large-lake": lambda: {
        "family": lakes([0.7, 0.8, 0.9], map_name="8x8"),
        "held_out": lakes([0.6, 1.0], map_name="8x8"),
        "max_nodes": 5,
    },
    **{task: partial(minigrid, task) for task in MINIGRID},
    "CartPole": lambda: {
        "family": "CartPole-v1",
        "methods": ("tree", "viper", "ppo", "q-learning", "random"),
        "confidence": 0.95,
        "episodes": 100,
        "options": BUDGET["options"] | {"q-learning": {"replays": True}},
        "steps": 20_000,
        "runs": 2,
    },
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, help="of a training run, in place of each case's own")
    parser.add_argument("--runs", type=int, help="training runs of each learner, likewise")
    parser.add_argument("--only", choices=CASES, action="append")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "runs" / "compare_rl")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    # Compile the kernels and load PyTorch now, so that no method's time includes that.
    sg.compare("FrozenLake-v1", methods=("tree", "ppo"), steps=10, runs=1, max_nodes=3)
    load_editing_kernels()
    for name in args.only or CASES:
        given = {key: vars(args)[key] for key in ("steps", "runs") if vars(args)[key]}
        comparison = sg.compare(**BUDGET | CASES[name]() | given)
        print(
            f"== {name} ==", comparison, repr(comparison.policy), sep="\n\n", end="\n\n", flush=True
        )
        comparison.to_json(args.out / f"{name}.json")
        sg.plot_values(comparison, args.out / f"{name}.png")
        sg.plot_learning(comparison, args.out / f"{name}-learning.png")
    print(f"{time.process_time():.0f} s of processor time, and dtPAYNT's processes beside that")


if __name__ == "__main__":
    main()
