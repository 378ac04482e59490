"""A proven tree beside PPO and DQN, on lakes of unknown slipperiness.

Needs: pip install "smpmc-gym[rl,plot]"
"""

import argparse

import smpmc_gym as sg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=50_000, help="the budget of one training run")
parser.add_argument("--runs", type=int, default=3, help="training runs of each learner")
parser.add_argument("--max-nodes", type=int, default=11)
args = parser.parse_args()

lakes = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [1 / 3, 0.5, 0.75]})
unseen = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [0.4, 0.6]})
comparison = sg.compare(
    lakes,
    methods=["tree", "ppo", "dqn", "oracle"],
    held_out=unseen,
    steps=args.steps,
    runs=args.runs,
    max_nodes=args.max_nodes,
    sizes=range(1, args.max_nodes + 1, 2),
)
print(comparison.policy, comparison, sep="\n\n")

comparison.to_html("lakes.html")
print("\nWrote lakes.html")
