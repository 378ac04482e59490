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
from lakes import DISCOUNTED, lake
from sklearn.tree import DecisionTreeClassifier

import smpmc_gym as sg

PEER_SECONDS = 120
DISCOUNT = DISCOUNTED.discount


def ours(name: str, *arguments: object, **options: object) -> None:
    started = time.perf_counter()
    policy = sg.synthesize(*arguments, progress=False, **options)
    proved, seconds = policy.certificate, time.perf_counter() - started
    print(
        f"{name}: {proved.value:.9f} with {policy.n_nodes} nodes in {seconds:.2f} s "
        f"(optimal: {proved.optimal}, minimal: {proved.minimal})",
        flush=True,
    )


def as_prism(env: gym.Env) -> str:
    """The discount is a chance of ending."""
    commands, rewards = [], []
    for cell, actions in env.P.items():
        guard = f"!done & row={cell // env.ncol} & col={cell % env.ncol}"
        for action, branches in actions.items():
            updates = []
            for _, target, _, ends in branches:
                move = f"(row'={target // env.ncol})&(col'={target % env.ncol})"
                end = "(done'=true)&(row'=0)&(col'=0)"
                updates += [f"{DISCOUNT}/{len(branches)}:{end if ends else move}"]
            commands.append(f"[a{action}] {guard} -> {'+'.join(updates)}+(1-{DISCOUNT}):{end};")
            rewards.append(f"[a{action}] {guard} : {sum(p * r for p, _, r, _ in branches)};")
    variables = f"row:[0..{env.nrow - 1}]; col:[0..{env.ncol - 1}]; done:bool;"
    lines = [
        "mdp module lake",
        variables,
        *commands,
        'endmodule rewards "r"',
        *rewards,
        "endrewards",
    ]
    return "\n".join(lines)


def dtpaynt(env: gym.Env, depth: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sketch.templ").write_text(as_prism(env))
        Path(folder, "sketch.props").write_text('R{"r"}max=? [F done]')
        command = [sys.executable, "-m", "paynt", folder, "--tree-depth", str(depth)]
        started = time.perf_counter()
        try:
            output = subprocess.check_output(command, text=True, timeout=PEER_SECONDS)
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
    for name in ("three rates", "three maps"):
        for nodes in (1, 3, 5, 7, 9):
            ours(f"{name}, {nodes} nodes", lake(name), max_nodes=nodes)
    for name, depth in (("8x8", 3), ("12x12", 2)):
        ours(f"{name}, depth {depth}", lake(name), DISCOUNTED, max_depth=depth)
        dtpaynt(lake(name)[0].make().unwrapped, depth)
    ours("Taxi", "Taxi-v4")
    cart()


if __name__ == "__main__":
    main()
