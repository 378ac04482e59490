"""The paper's running example: a beetle that must reach its target from any of three corners.

It sees only the colour of the floor, and must walk differently on blue than on yellow.
"""

import smpmc_gym as sg

family = sg.beetle_family()
policy = sg.synthesize(
    family,
    sg.Reach(goal=lambda step: step.terminated),
    threshold=1,
    constraints=[sg.DifferentAction("blue", "yellow")],
)
print(policy)
for variant, chance in policy.certificate.values.items():
    print(f"from {variant['start']}: reaches the target with probability {chance:g}")

env = family[1].make()
observation, _ = env.reset(seed=0)
walk, arrived = [], False
while not arrived:
    action = policy(observation)
    observation, _, arrived, _, _ = env.step(action)
    walk.append(env.unwrapped.action_names[action])
print("One walk from the bottom right:", ", ".join(walk))
