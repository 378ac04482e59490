"""Hold a synthesized tree against RL baselines on three families, and print the tables.

python benchmarks/compare_rl.py [--steps N] [--runs N] [--only NAME] [--out FOLDER]
"""

import argparse
from pathlib import Path

import smpmc_gym as sg

METHODS = ("tree", "mean-tree", "table", "ppo", "dqn", "q-learning", "nominal", "random", "oracle")

WAREHOUSE = """
S . ? . . .
. . . . ? .
? . H . . .
. . ? . H .
. ? . . . G
"""


def lakes(rates, **kwargs):
    return sg.EnvFamily("FrozenLake-v1", vary={"success_rate": rates}, **kwargs)


CASES = {
    "lake": lambda: {
        "family": lakes([1 / 3, 0.5, 0.75]),
        "held_out": lakes([0.4, 0.6, 0.9]),
        "sizes": range(1, 16, 2),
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
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=50_000, help="the budget of a training run")
    parser.add_argument("--runs", type=int, default=3, help="training runs of each learner")
    parser.add_argument("--only", choices=CASES, action="append")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "runs" / "compare_rl")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    # Compile the kernels and load PyTorch now, so that no method's time includes that.
    sg.compare("FrozenLake-v1", methods=METHODS, steps=10, runs=1, max_nodes=3)
    for name in args.only or CASES:
        budget = {"steps": args.steps, "runs": args.runs, "time_limit": 10}
        comparison = sg.compare(methods=METHODS, **budget, **CASES[name]())
        print(
            f"== {name} ==", comparison, repr(comparison.policy), sep="\n\n", end="\n\n", flush=True
        )
        comparison.to_json(args.out / f"{name}.json")
        comparison.to_html(args.out / f"{name}.html")
        sg.plot_values(comparison, args.out / f"{name}.png")


if __name__ == "__main__":
    main()
