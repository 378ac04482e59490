"""Sum up the results that `suite.py` wrote."""

from __future__ import annotations

import csv
from collections import Counter
from pathlib import Path
from statistics import geometric_mean

Rows = list[dict[str, str]]

SLOW_FOR_PAYNT = 0.5
NAMES = {"ours": "smpmc-gym", "paynt": "PAYNT", "lra": "SMT(LRA)"}


def read_rows(path: Path) -> Rows:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def by_tool(instances: Rows, results: Rows) -> dict[str, dict[str, dict[str, str]]]:
    names, tools = {row["instance"] for row in instances}, {}
    for row in results:
        if row["instance"] in names:
            tools.setdefault(row["tool"], {})[row["instance"]] = row
    return tools


def report(instances: Rows, results: Rows, limit: float) -> str:
    tools = by_tool(instances, results)
    lines = counts(instances, tools, limit)
    if ours := tools.get("ours"):
        lines += against_published(instances, ours)
        lines += against_paynt(ours, tools.get("paynt", {}), limit)
        largest = max(ours.values(), key=lambda row: float(row["mebibytes"]))
        lines.append(f"Peak memory: {largest['mebibytes']} MiB, on {largest['instance']}")
    return "\n".join(lines)


def counts(instances: Rows, tools: dict, limit: float) -> list[str]:
    quick = [r for r in instances if r["smpmc_seconds"] and float(r["smpmc_seconds"]) <= limit]
    groups = {"instances": instances}
    for tool, rows in tools.items():
        decided = [row for row in rows.values() if row["verdict"] != "unknown"]
        groups[f"{NAMES[tool]} ({len(rows)} run)"] = decided
    groups[f"published SMPMC, {limit:g} s"] = quick
    groups["published SMPMC"] = [row for row in instances if row["smpmc_seconds"]]
    groups["published, any tool"] = [row for row in instances if row["published_verdict"]]
    classes = sorted({row["instance"].partition("/")[0] for row in instances})
    lines = [f"{'':28}" + "".join(f"{name:>6}" for name in [*classes, "all"])]
    for name, rows in groups.items():
        tally = Counter(row["instance"].partition("/")[0] for row in rows)
        lines.append(
            f"{name:28}" + "".join(f"{n:6}" for n in [*map(tally.__getitem__, classes), len(rows)])
        )
    return lines


def against_published(instances: Rows, ours: dict) -> list[str]:
    kinds: dict[str, list[str]] = {
        "Differs": [],
        "Newly decided": [],
        "Published, but not decided": [],
    }
    for row in instances:
        verdict, published = ours.get(row["instance"], {}).get("verdict"), row["published_verdict"]
        if verdict == "unknown" and published:
            kinds["Published, but not decided"].append(row["instance"])
        elif verdict in ("sat", "unsat") and verdict != published:
            kinds["Differs" if published else "Newly decided"].append(
                f"{row['instance']} ({verdict})"
            )
    return [f"{kind} ({len(names)}): {', '.join(names)}" for kind, names in kinds.items()]


def against_paynt(ours: dict, paynt: dict, limit: float) -> list[str]:
    """An instance that we do not decide counts with the whole time limit."""
    ratios = {
        name: float(row["solve"])
        / (limit if mine["verdict"] == "unknown" else max(float(mine["solve"]), 1e-3))
        for name, row in paynt.items()
        if row["verdict"] != "unknown" and float(row["solve"]) > SLOW_FOR_PAYNT
        if (mine := ours.get(name))
    }
    if not ratios:
        return []
    losses = ", ".join(f"{name} ({ratio:.2f})" for name, ratio in ratios.items() if ratio < 1)
    return [
        f"Solving is {geometric_mean(ratios.values()):.1f} times as fast as PAYNT's: the "
        f"geometric mean over the {len(ratios)} instances that take it over {SLOW_FOR_PAYNT} s",
        f"Slower than PAYNT: {losses or 'nowhere'}",
    ]


def plot(instances: Rows, results: Rows, path: Path) -> None:
    from matplotlib.figure import Figure

    ours = by_tool(instances, results).get("ours", {}).values()
    published = [[r[f] for f in ("smpmc_seconds", "best_other_seconds") if r[f]] for r in instances]
    curves = {
        "smpmc-gym": [row["seconds"] for row in ours if row["verdict"] != "unknown"],
        "the paper's best tool on each (its machine)": [min(t, key=float) for t in published if t],
        "the paper's SMPMC (its machine)": [
            r["smpmc_seconds"] for r in instances if r["smpmc_seconds"]
        ],
    }
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for (label, times), style in zip(curves.items(), ("-", "--", ":"), strict=True):
        axes.step(
            sorted(map(float, times)), range(1, len(times) + 1), style, where="post", label=label
        )
    axes.set(xscale="log", xlabel="seconds for the whole process", ylim=(0, len(instances)))
    axes.set(ylabel=f"instances decided, of {len(instances)}")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)
