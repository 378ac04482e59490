"""Time trees for Gymnasium's lakes and Taxi, beside dtPAYNT and CART: `python benchmarks/trees.py`.

Our seconds cover the whole call of `synthesize`, export and certification included.
"""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from sklearn.tree import DecisionTreeClassifier

import smpmc_gym as sg

PEER_SECONDS = 60
DISCOUNT = 0.99
LARGE_MAP = """SFFFFFFFFFFF FFFFFFFFFFFF FFFHFFFFFFFH FFFFFHFFFFFF FFFHFFFFFFFF FHHFFFHFFHFF
FHFFHFHFFFFF FFFHFFFFFFFF FFFFFFFFHFFF HFFFFHFFFFHH FFFFFFGFFFFF FFFFFFFFFFFF"""
SMALL_MAPS = ("SFFF FHFH FFFH HFFG", "SFFF FFHH FFFF HFFG", "SFFH FHFF FFFF FFHG")
FAMILIES = {
    "three rates": {"vary": {"success_rate": [1 / 3, 0.5, 0.75]}},
    "three maps": {"vary": {"desc": [rows.split() for rows in SMALL_MAPS]}, "success_rate": 0.8},
}


def ours(name: str, *arguments: object, **options: object) -> None:
    started = time.perf_counter()
    policy = sg.synthesize(*arguments, progress=False, **options)
    proved, seconds = policy.certificate, time.perf_counter() - started
    print(
        f"{name}: {proved.value:.9f} with {policy.n_nodes} nodes in {seconds:.2f} s "
        f"(optimal: {proved.optimal}, minimal: {proved.minimal})",
        flush=True,
    )


def as_prism(lake: gym.Env) -> str:
    """The discount is a chance of ending."""
    commands, rewards = [], []
    for cell, actions in lake.P.items():
        guard = f"!done & row={cell // lake.ncol} & col={cell % lake.ncol}"
        for action, branches in actions.items():
            updates = []
            for _, target, _, ends in branches:
                move = f"(row'={target // lake.ncol})&(col'={target % lake.ncol})"
                end = "(done'=true)&(row'=0)&(col'=0)"
                updates += [f"{DISCOUNT}/{len(branches)}:{end if ends else move}"]
            commands.append(f"[a{action}] {guard} -> {'+'.join(updates)}+(1-{DISCOUNT}):{end};")
            rewards.append(f"[a{action}] {guard} : {sum(p * r for p, _, r, _ in branches)};")
    variables = f"row:[0..{lake.nrow - 1}]; col:[0..{lake.ncol - 1}]; done:bool;"
    lines = [
        "mdp module lake",
        variables,
        *commands,
        'endmodule rewards "r"',
        *rewards,
        "endrewards",
    ]
    return "\n".join(lines)


def dtpaynt(lake: gym.Env, depth: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sketch.templ").write_text(as_prism(lake))
        Path(folder, "sketch.props").write_text('R{"r"}max=? [F done]')
        command = [sys.executable, "-m", "paynt", folder, "--tree-depth", str(depth)]
        started = time.perf_counter()
        try:
            output = subprocess.check_output(
                [*command, "--no-add-dont-care-action"], text=True, timeout=PEER_SECONDS
            )
        except subprocess.TimeoutExpired:
            print(f"  dtPAYNT: no answer in {PEER_SECONDS} s")
            return
    value = re.findall(r"(?:optimum:|has value) ([\d.]+)", output)[-1]
    print(f"  dtPAYNT: {value} in {time.perf_counter() - started:.1f} s")


def cart() -> None:
    """Fit scikit-learn's tree to an optimal table, on the states in which the taxi acts."""
    table, taxi = sg.synthesize("Taxi-v4", tree=False), gym.make("Taxi-v4").unwrapped
    rows = np.array([list(taxi.decode(state)) for state in range(500)])
    states = np.flatnonzero(rows[:, 2] != rows[:, 3])
    tree = DecisionTreeClassifier(random_state=0).fit(rows[states], [table(s) for s in states])
    print(f"  CART on an optimal table: {tree.tree_.node_count} nodes")


def main() -> None:
    sg.synthesize("FrozenLake-v1", max_nodes=1)
    for name, arguments in FAMILIES.items():
        for nodes in (1, 3, 5, 7, 9):
            ours(
                f"{name}, {nodes} nodes",
                sg.EnvFamily("FrozenLake-v1", **arguments),
                max_nodes=nodes,
            )
    objective = sg.Return(discount=DISCOUNT, horizon=None)
    for name, layout, depth in (
        ("8x8", {"map_name": "8x8"}, 3),
        ("12x12", {"desc": LARGE_MAP.split()}, 2),
    ):
        family = sg.EnvFamily("FrozenLake-v1", **layout)
        ours(f"{name}, depth {depth}", family, objective, max_depth=depth)
        dtpaynt(family[0].make().unwrapped, depth)
    ours("Taxi", "Taxi-v4")
    cart()


if __name__ == "__main__":
    main()
