"""From a ROS map and a mission to compiled C, which then drives the simulator.

The robot is to fetch a tray, deliver it and dock, and never enter the kitchen before it has washed.

Needs: pip install "smpmc-gym[plot]", and a C compiler.
"""

import ctypes
import subprocess
from pathlib import Path

import numpy as np
from PIL import Image

import smpmc_gym as sg

FREE, OCCUPIED = 254, 0
# Each place is a rectangle in metres: left, bottom, right and top.
PLACES = {
    "fetch": (0, 5, 2, 7),
    "washed": (-5, 4, -3, 7),
    "kitchen": (3, -1, 8, 8),
    "deliver": (5, 1, 7, 3),
    "dock": (-5, 0, -3, 2),
}
FORMULA = "F(fetch & F(deliver & F dock)) & (!kitchen U washed)"

# The robot's own program: after each move, it updates the stage and asks the tree.
ROBOT = """
#include "policy.c"
#include "mission.c"

static int stage, has_moved;

void robot_reset(void) { stage = MISSION_START; has_moved = 0; }

int robot_act(double x, double y)
{
    int labels[MISSION_N_LABELS];
    double features[POLICY_N_FEATURES];
    %s
    stage = has_moved ? mission_next(stage, labels) : stage;
    has_moved = 1;
    features[POLICY_FEATURE_X] = x;
    features[POLICY_FEATURE_Y] = y;
    features[POLICY_FEATURE_STAGE] = stage;
    return policy_act(features, 0);
}
"""


def save_a_map():
    """Stand in for `map_saver`: a flat of 14 x 9 m, with a wall and a door before the kitchen."""
    pixels = np.full((180, 280), FREE, np.uint8)
    pixels[:4] = pixels[-4:] = pixels[:, :4] = pixels[:, -4:] = OCCUPIED
    pixels[:70, 168:172] = pixels[150:, 168:172] = OCCUPIED
    Image.fromarray(pixels).save("flat.pgm")
    Path("flat.yaml").write_text(
        "image: flat.pgm\nresolution: 0.05\norigin: [-6.0, -1.0, 0.0]\n"
        "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"
    )


def inside(left, bottom, right, top):
    return lambda step: left < step.features["x"] < right and bottom < step.features["y"] < top


def compiled(policy, mission):
    labels = [
        f"labels[MISSION_LABEL_{name.upper()}] = {x0} < x && x < {x1} && {y0} < y && y < {y1};"
        for name, (x0, y0, x1, y1) in PLACES.items()
    ]
    Path("policy.c").write_text(policy.to_c())
    Path("mission.c").write_text(mission.to_c())
    Path("robot.c").write_text(ROBOT % "\n    ".join(labels))
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "robot.c", "-o", "robot.so"], check=True)
    robot = ctypes.CDLL(str(Path("robot.so").absolute()))
    robot.robot_act.argtypes = ctypes.c_double, ctypes.c_double
    return robot


def drive(robot, env, seed):
    """Play one episode. The robot is told only its position, and that up to 40 cm off."""
    noise, ends = np.random.default_rng(seed), False
    observation, _ = env.reset(seed=seed)
    robot.robot_reset()
    while not ends:
        x, y = observation["observation"] + noise.uniform(-0.4, 0.4, 2)
        observation, reward, terminated, truncated, _ = env.step(robot.robot_act(x, y))
        ends = terminated or truncated
    return reward


save_a_map()
mission = sg.Mission(FORMULA, **{name: inside(*place) for name, place in PLACES.items()})
family = sg.gridworld_family(
    "flat.yaml",
    cell_size=1.0,
    start=(-3.5, 1.5),
    radius=0.2,
    contact="fails",
    sensors="pose",
    slip=0.02,
    max_episode_steps=60,
    mission=mission,
)
policy = sg.synthesize(family, threshold=0.95, effort=1)
print(policy)
print(f"\nProved chance of success, with no contact: {policy.certificate.value:.4f}")
sg.plot_grid(policy, family, "flat.png")

robot, env = compiled(policy, mission), family[0].make()
successes = sum(drive(robot, env, seed) for seed in range(1000))
print(f"The compiled C succeeded in {successes:.0f} of 1,000 episodes. See flat.png and robot.c.")
