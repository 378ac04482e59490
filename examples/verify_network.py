"""Find where a trained network fails, with no sampling error.

Needs: pip install "smpmc-gym[rl]"
"""

import argparse

from stable_baselines3 import PPO

import smpmc_gym as sg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=30_000, help="the budget of training")
args = parser.parse_args()

training = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [0.8, 0.9, 1.0]})
model = PPO("MlpPolicy", sg.FamilyEnv(training), n_steps=512, seed=0, device="cpu")
model.learn(args.steps)

rates = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
result = sg.verify(model, sg.EnvFamily("FrozenLake-v1", vary={"success_rate": rates}))
print(result)

failing = [variant["success_rate"] for variant, value in result.values.items() if value < 0.5]
print(f"\nThe network is more likely to fail than to arrive at these success rates: {failing}")
