"""Train DQN on a family, and turn it into a small certified tree whose worst case is no lower.

Needs: pip install "smpmc-gym[rl]"
"""

import argparse

from stable_baselines3 import DQN

import smpmc_gym as sg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=20_000, help="the budget of training")
args = parser.parse_args()

family = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [0.6, 0.75, 0.9]})
network = DQN(
    "MlpPolicy",
    sg.FamilyEnv(family),
    learning_rate=1e-3,
    batch_size=128,
    gamma=0.95,
    train_freq=8,
    target_update_interval=250,
    exploration_fraction=0.8,
    seed=0,
    device="cpu",
)
network.learn(args.steps)

trained = sg.verify(network, family)
weights = sum(part.numel() for part in network.q_net.parameters())
print(f"DQN, with {weights:,} weights: worst {trained.value:.4f}, mean {trained.mean:.4f}")

# This asks for the smallest tree that is as good. With no threshold, it would look for the best.
policy = sg.synthesize(family, start=network, threshold=trained.value)
tree = sg.verify(policy, family)
print(f"A tree of {policy.n_nodes} nodes: worst {tree.value:.4f}, mean {tree.mean:.4f}\n")
print(policy)
