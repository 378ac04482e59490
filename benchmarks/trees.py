"""Find trees for Gymnasium, beside CART and dtPAYNT: `python benchmarks/trees.py [QUESTION ...]`.

Our seconds cover the whole call of `synthesize`, export and certification included.
"""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import environments
import gymnasium as gym
import minigrid  # noqa: F401
from cart import Cart
from lakes import DISCOUNTED, lake
from problems import problem_of

import smpmc_gym as sg
from smpmc_gym.solve.local.reshaping.base import load_editing_kernels

PEER_SECONDS = 120
DISCOUNT = DISCOUNTED.discount
OTHER_SEEDS = range(1000, 1100)
LARGE = {
    "LavaCrossingS9N1": (lambda: environments.minigrid("LavaCrossingS9N1", 200), {"max_nodes": 31}),
    "DoorKey-6x6": (lambda: environments.minigrid("DoorKey-6x6", 30), {"threshold": 0.9}),
    "DoorKey-8x8": (lambda: environments.minigrid("DoorKey-8x8", 30), {"threshold": 0.9}),
    "forklifts": (environments.forklifts, {}),
    "inventories": (environments.inventories, {"objective": sg.Return(0.95)}),
    "Taxi": (lambda: "Taxi-v4", {}),
}
"""By name: what makes the family, and the other arguments of `synthesize`."""


def ours(name: str, *arguments: object, **options: object) -> tuple[sg.Policy | None, float]:
    started = time.perf_counter()
    try:
        policy = sg.synthesize(*arguments, progress=False, **options)
    except (sg.Infeasible, sg.Undecided) as error:
        seconds = time.perf_counter() - started
        print(f"{name}: {type(error).__name__} in {seconds:.2f} s", flush=True)
        return None, seconds
    proved, seconds = policy.certificate, time.perf_counter() - started
    print(
        f"{name}: {proved.value:.9f} with {policy.n_nodes} nodes in {seconds:.2f} s "
        f"(optimal: {proved.optimal}, minimal: {proved.minimal})",
        flush=True,
    )
    return policy, seconds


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


def lakes(*, with_peer: bool) -> None:
    for name in ("three rates", "three maps"):
        for nodes in (1, 3, 5, 7, 9):
            ours(f"{name}, {nodes} nodes", lake(name), max_nodes=nodes)
    for name, depth in (("8x8", 3), ("12x12", 2)):
        ours(f"{name}, depth {depth}", lake(name), DISCOUNTED, max_depth=depth)
        if with_peer:
            dtpaynt(lake(name)[0].make().unwrapped, depth)


def solved_elsewhere(name: str, policy: sg.Policy) -> int:
    others = sg.EnvFamily(f"MiniGrid-{name}-v0", seeds=OTHER_SEEDS)
    return sum(estimate.mean > 0 for estimate in sg.evaluate(policy, others, episodes=1))


def large(name: str, seeds: int, max_nodes: int | None, *, with_peer: bool) -> None:
    """Print each run, and the medians. CART must reach the threshold, or else that run's value."""
    make, options = LARGE[name]
    options = options | ({"max_nodes": max_nodes} if max_nodes else {})
    runs, cart = [], None
    for seed in range(seeds):
        policy, seconds = ours(f"{name}, seed {seed}", make(), seed=seed, **options)
        if policy is None:
            continue
        run = {"value": policy.certificate.value, "nodes": policy.n_nodes, "seconds": seconds}
        if f"MiniGrid-{name}-v0" in gym.registry:
            run["other seeds solved"] = solved_elsewhere(name, policy)
        if with_peer:
            cart = cart or Cart(problem_of(partial(sg.synthesize, make(), **options)))
            value = options.get("threshold", run["value"])
            run["CART's nodes"] = cart.nodes(value, weighted=False)
            run["weighted by visits"] = cart.nodes(value, weighted=True)
            run["its table's value"] = cart.table.value
        runs.append(run)
    for key in runs[0] if runs else ():
        figures = [run[key] for run in runs]
        print(f"  {key}: {median(figures):.6g} ({min(figures):.6g} to {max(figures):.6g})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("questions", nargs="*", help=f"of {['lakes', *LARGE]}; default: all")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each large question")
    parser.add_argument("--max-nodes", type=int, help="a size for all large questions")
    parser.add_argument("--no-peers", action="store_true")
    args = parser.parse_args()
    if unknown := set(args.questions) - {"lakes", *LARGE}:
        parser.error(f"no such question: {sorted(unknown)}")
    sg.synthesize("FrozenLake-v1", max_nodes=1)
    load_editing_kernels()
    for name in args.questions or ["lakes", *LARGE]:
        if name == "lakes":
            lakes(with_peer=not args.no_peers)
        else:
            large(name, args.seeds, args.max_nodes, with_peer=not args.no_peers)


if __name__ == "__main__":
    main()
