"""Time one range of success rates beside listed ones, on the 8x8 lake.

python benchmarks/ranges.py [--nodes N] [--runs N]
"""

import argparse
import time

import numpy as np

import smpmc_gym as sg

LOW, HIGH = 0.5, 0.9
RATES = {
    "one range": sg.Range(LOW, HIGH),
    "100 points": np.linspace(LOW, HIGH, 100).tolist(),
    "3,000 points": np.linspace(LOW, HIGH, 3000).tolist(),
}


def timed(rates, nodes):
    started = time.process_time()
    family = sg.EnvFamily("FrozenLake-v1", map_name="8x8", vary={"success_rate": rates})
    certificate = sg.synthesize(family, max_nodes=nodes).certificate
    return time.process_time() - started, certificate


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nodes", type=int, action="append", help="default: 3 and 5")
    parser.add_argument("--runs", type=int, default=3, help="the median is shown")
    args = parser.parse_args()
    timed(sg.Range(LOW, HIGH), 1)  # Loads the kernels and Storm.
    print("| success rates | nodes | value | optimal | CPU seconds |", "| --- " * 5 + "|", sep="\n")
    for nodes in args.nodes or (3, 5):
        for name, rates in RATES.items():
            seconds, proved = zip(*(timed(rates, nodes) for _ in range(args.runs)), strict=True)
            cells = name, nodes, f"{proved[0].value:.6f}", proved[0].optimal
            print("|", " | ".join(map(str, cells)), f"| {np.median(seconds):.2f} |", flush=True)


if __name__ == "__main__":
    main()
