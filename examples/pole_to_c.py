"""Train PPO on CartPole, and turn it into a tree of a few nodes, with a bound and as C.

Needs: pip install "smpmc-gym[rl]"
"""

import argparse
from pathlib import Path

from stable_baselines3 import PPO

import smpmc_gym as sg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=20_000, help="the budget of training")
parser.add_argument("--time-limit", type=float, default=30, help="seconds for the tree")
args = parser.parse_args()

network = PPO("MlpPolicy", "CartPole-v1", n_steps=512, seed=0, device="cpu").learn(args.steps)
print(f"PPO: {sg.evaluate(network, 'CartPole-v1', episodes=10).mean:.0f} over 10 episodes")

# CartPole's state is real, so there is no exact model. The claim comes from fresh episodes.
policy = sg.synthesize("CartPole-v1", start=network, confidence=0.95, time_limit=args.time_limit)
print(policy, policy.certificate, sep="\n")

Path("pole.c").write_text(policy.to_c())
print("Wrote pole.c")
