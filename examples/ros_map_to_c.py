"""From a ROS map of 400 x 400 pixels to a certified tree, its picture, and compiled C.

Needs: pip install "smpmc-gym[plot]", and a C compiler.
"""

import subprocess
from pathlib import Path

import numpy as np
from PIL import Image

import smpmc_gym as sg

FREE, UNKNOWN, OCCUPIED = 254, 205, 0


def save_a_map():
    """Stand in for `map_saver`: a hall with two rows of racks, in 20 x 20 m of unknown space."""
    pixels = np.full((400, 400), UNKNOWN, np.uint8)
    pixels[56:344, 36:364] = OCCUPIED
    pixels[60:340, 40:360] = FREE
    for top in (122, 222):
        for left in (82, 162, 242):
            pixels[top : top + 36, left : left + 56] = OCCUPIED
    # What the laser did not see: something may stand in these aisles.
    for top, left in ((130, 145), (230, 225), (185, 305), (65, 205)):
        pixels[top : top + 10, left : left + 10] = UNKNOWN
    Image.fromarray(pixels).save("hall.pgm")
    Path("hall.yaml").write_text(
        "image: hall.pgm\nresolution: 0.05\norigin: [-10.0, -10.0, 0.0]\n"
        "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"
    )


save_a_map()
family = sg.gridworld_family(
    "hall.yaml",
    cell_size=1.0,
    start=(-7.5, 6.5),
    goal=(7.5, -6.5),
    sensors="neighbors",
    slip=0.1,
    max_episode_steps=45,
)
policy = sg.synthesize(family, max_nodes=7)
print(policy)
print(f"\nIn each of {len(family)} layouts it arrives within 45 steps with probability", end=" ")
print(f"{policy.certificate.value:.4f} or more.")

sg.plot_tree(policy, "hall-tree.png")
sg.plot_grid(policy, family, "hall-grid.png")
Path("hall.c").write_text(policy.to_c())
subprocess.run(["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-c", "hall.c"], check=True)
print("Wrote hall-tree.png, hall-grid.png, hall.c and hall.o.")
