"""From a text map to C: a robot that senses only the adjacent cells, among uncertain obstacles."""

from pathlib import Path

import smpmc_gym as sg

# S start, G goal, # wall, H hazard, ? a cell that may or may not be blocked.
WAREHOUSE = """
S . ? . .
. . . . .
? . ? . .
. . . . .
H . . . G
"""

family = sg.gridworld_family(WAREHOUSE, sensors="neighbors", slip=0.1, max_episode_steps=30)
policy = sg.synthesize(family, max_nodes=5)
print(policy)
print(f"\nIn each of {len(family)} layouts it arrives with probability", end=" ")
print(f"{policy.certificate.value:.4f} or more.")

worst = sg.evaluate(policy, family, episodes=200, seed=0).worst
print(f"Rollouts agree: the worst mean is {worst.mean:.3f} ({worst.low:.3f} to {worst.high:.3f}).")

policy.save("robot.json")
Path("robot.c").write_text(policy.to_c())
print("Wrote robot.json and robot.c. Compile with: cc -std=c99 -c robot.c")
