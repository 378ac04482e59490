"""A robot crosses a warehouse in which a pallet may block any one of three aisles.

It senses only the four cells around it, and one tree has to work whichever aisle is blocked,
and at every slip from 5 % to 20 %.
"""

import smpmc_gym as sg

WAREHOUSE = """
    S . . . . . .
    # ? # ? # ? #
    . . . . . . .
    H H . . . . G
"""

family = sg.gridworld_family(
    WAREHOUSE,
    sensors="neighbors",
    vary={"slip": sg.Range(0.05, 0.2)},
    max_blocked=1,
    max_episode_steps=30,
)
policy = sg.synthesize(family, max_nodes=5)
print(policy)

worst = policy.certificate.worst_variant.params
print(f"Hardest slip: {worst.pop('slip'):g}")
print("Hardest layout:", [name for name, blocked in worst.items() if blocked] or "all aisles free")
print(f"Proved chance of arriving within 30 steps, at any slip: {policy.certificate.value:.4f}")
print(f"In 1,000 rollouts: {sg.evaluate(policy, family, episodes=1000, seed=0).worst.mean:.4f}")
