"""What each command does. Its docstring is its help."""

from __future__ import annotations

import os
import shlex
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import smpmc_gym as sg
from smpmc_gym._text import read_text
from smpmc_gym.cli.checking import Inspection, all_conditions, summary
from smpmc_gym.cli.inputs import (
    check_variants,
    given,
    open_cluster,
    read_agent,
    read_constraints,
    read_family,
    read_features,
    read_objective,
)
from smpmc_gym.comparison.plan import LEARNERS, method_name
from smpmc_gym.envs.family import record_of
from smpmc_gym.formats.prism.header import variant_holes
from smpmc_gym.model.conditions import SideCondition
from smpmc_gym.policy import Policy
from smpmc_gym.policy.extras import require
from smpmc_gym.policy.output import check_writable, write_text
from smpmc_gym.policy.record import SavedObjective
from smpmc_gym.policy.text import certificate_sentences

_OUTPUTS = ("output", "python", "c", "csv", "html", "plot_learning")
_OF_A_CLAIM = ("audited", "confidence", "estimate", "episodes", "worst_episode")
_SEARCH = ("time_limit", "seed", "progress")


@dataclass(frozen=True)
class Result:
    """What a command prints, as text and as JSON data."""

    text: str
    data: dict[str, Any]
    files: Sequence[Callable[[], object]] = ()
    """Each writes one output file."""
    is_met: bool = True
    """False if a check has failed."""


def synthesize(args: Namespace) -> Result:
    """Find a small tree, with a proven value in the worst variant."""
    _check_outputs(args)
    if args.table and given(args, "max_nodes", "max_depth"):
        raise ValueError("--max-nodes and --max-depth limit a tree. Leave them out with --table.")
    family, options = read_family(args), _synthesis_options(args) | given(args, "certify")
    started = time.perf_counter()
    with open_cluster(args) as cluster:
        policy = sg.synthesize(family, tree=not args.table, **options, **cluster)
    data = _policy_data(policy) | {"seconds": time.perf_counter() - started}
    files = _files(
        args,
        output=policy.save,
        python=lambda path: write_text(path, policy.to_python()),
        c=lambda path: write_text(path, policy.to_c()),
        html=lambda path: sg.write_html(path, policy, family),
    )
    return Result("\n".join([str(policy), "", *certificate_sentences(policy)]), data, files)


def evaluate(args: Namespace) -> Result:
    """Roll a saved policy out in each variant, or compute its exact values."""
    _put_the_policy_first(args)
    _check_outputs(args)
    rollouts = given(args, "episodes", "seed", "max_steps")
    exact = given(args, "time_limit", "confidence")
    if args.exact and rollouts.keys() - ({"seed"} if "confidence" in args else set()):
        raise ValueError("--exact makes no rollouts. Leave out --episodes, --seed and --max-steps.")
    if "conditions" in args:
        exact["constraints"] = read_constraints(args)
    if exact and not args.exact:
        raise ValueError("Side conditions, --time-limit and --confidence need --exact. Add it.")
    agent, family = read_agent("POLICY", args.policy, read_features(args)), read_family(args)
    agent = sg.Stochastic(agent) if args.stochastic else agent
    policy = agent if isinstance(agent, Policy) else None
    features: dict[str, Any] = {"features": read_features(args)} if policy is None else {}
    check_variants(family)
    measure = sg.verify if args.exact else sg.evaluate
    with open_cluster(args) as cluster:
        report = measure(
            agent, family, read_objective(args), **features | rollouts | exact | cluster
        )
    page = partial(sg.write_html, policy=policy, family=family, report=report)
    return Result(str(report), report.to_data(), _files(args, csv=report.to_csv, html=page))


def check(args: Namespace) -> Result:
    """Exit with 0 if a saved policy still meets its certificate and side conditions, else 5."""
    _put_the_policy_first(args)
    policy, family = sg.load(args.policy, features=read_features(args)), read_family(args)
    check_variants(family)
    objective = read_objective(args) or policy.objective
    if isinstance(objective, SavedObjective):
        raise ValueError(
            f"The policy was made for a {objective.kind}, whose functions a file cannot hold. Pass "
            f"it again, as --objective FILE.py:NAME."
        )
    sides = all_conditions(
        policy, [c for c in read_constraints(args) if isinstance(c, SideCondition)]
    )
    options = given(args, "time_limit", "seed", "confidence")
    if policy.certificate.confidence is not None:
        options = {"confidence": policy.certificate.confidence} | options
    threshold = getattr(args, "threshold", None)
    with open_cluster(args) as cluster:
        findings, report = Inspection(
            policy, family, objective, threshold, sides, options | cluster
        ).run()
    is_met = all(finding.is_met for finding in findings)
    data = {
        "passed": is_met,
        "value": findings[0].value,
        "certified": policy.certificate.value,
        "worst_variant": report.worst_variant.params,
        "findings": [finding._asdict() for finding in findings],
    }
    return Result(summary(findings, report), data, is_met=is_met)


def compare(args: Namespace) -> Result:
    """Set a synthesized tree beside reinforcement learning and other baselines."""
    _check_outputs(args)
    if "output" in args and "tree" not in getattr(args, "methods", ["tree"]):
        raise ValueError("-o saves the tree, so --methods must have tree.")
    family, options = read_family(args), _synthesis_options(args)
    options |= given(args, "methods", "held_out", "steps", "runs", "episodes", "sizes")
    for method, name, value in getattr(args, "options", []):
        options.setdefault("options", {}).setdefault(method_name(method), {})[name] = value
    learners = set(map(method_name, options.get("methods", LEARNERS))) & set(LEARNERS)
    if "plot_learning" in args and not learners:
        raise ValueError(f"--plot-learning needs a learner in --methods: {', '.join(LEARNERS)}.")
    agents = {name: read_agent("--policy", name) for name in getattr(args, "policy", [])}
    with open_cluster(args) as cluster:
        report = sg.compare(family, agents=agents, **options, **cluster)
    tree = {} if report.policy is None else {"output": report.policy.save}
    curves = partial(sg.plot_learning, report)
    files = _files(args, **tree, csv=report.to_csv, html=report.to_html, plot_learning=curves)
    return Result(str(report), report.to_data(), files)


def export(args: Namespace) -> Result:
    """Write a family as files that Storm and PAYNT open."""
    family, options = read_family(args), given(args, "threshold")
    objective, features = read_objective(args), read_features(args)
    folder = sg.export_sketch(family, args.output, objective, features=features, **options)
    forall = variant_holes(folder)
    ours = ["smpmc-gym", "solve", str(folder)] + (["--forall", forall] if forall else [])
    paynt = ["python", "-m", "paynt", str(folder)]
    if forall:
        paynt += ["--method", "smpmc", "--constraint", "exists_forall", "--smpmc-forall", forall]
    commands = {"solve": shlex.join(ours), "paynt": shlex.join(paynt)}
    lines = [f"Wrote {folder}. To ask for a table that does well in every variant:"]
    data = {
        "folder": str(folder),
        "variants": record_of(family).size,
        "forall": forall,
        "commands": commands,
    }
    return Result("\n  ".join([*lines, *commands.values()]), data)


def solve(args: Namespace) -> Result:
    """Decide or optimize the property of a PAYNT sketch."""
    options = given(
        args, "nodes", "memory", "forall", "budget", "widen_ranges", "fallback", *_SEARCH
    )
    if "forall" not in args:
        _warn_of_chosen_variant(Path(args.folder))
    with open_cluster(args) as cluster:
        result = sg.solve_sketch(args.folder, **options, **cluster)
    lines = [] if result.policy is None else [result.policy, ""]
    lines.append(f"verdict: {result.verdict}")
    if result.value is not None:
        lines.append(f"value: {result.value:.9g}" + (" (optimal)" if result.optimal else ""))
    if result.constraints:
        lines.append("other properties: " + ", ".join(f"{v:.9g}" for v in result.constraints))
    if result.nodes is not None:
        lines.append(f"nodes: {result.nodes}")
    lines.append("seconds: " + ", ".join(f"{part} {s:.2f}" for part, s in result.seconds.items()))
    return Result("\n".join(lines), asdict(result))


def _put_the_policy_first(args: Namespace) -> None:
    if args.env.endswith(".json") and not args.policy.endswith(".json"):
        args.env, args.policy = args.policy, args.env


def _warn_of_chosen_variant(folder: Path) -> None:
    if forall := variant_holes(folder):
        advice = f"For the worst variant, add --forall {shlex.quote(forall)}."
        warnings.warn(f"The policy may pick the variant of this export. {advice}", stacklevel=1)


def _synthesis_options(args: Namespace) -> dict[str, Any]:
    options = given(args, "max_nodes", "max_depth", "threshold", "tolerance", "memory", *_SEARCH)
    options |= given(args, "over", "effort", "confidence") | {"constraints": read_constraints(args)}
    if "template" in args:
        options["template"] = read_text(Path(args.template))
    if "start" in args:
        options["start"] = read_agent("--start", args.start)
    return options | {"objective": read_objective(args), "features": read_features(args)}


def _policy_data(policy: Policy) -> dict[str, Any]:
    certificate = policy.certificate
    return {
        "verdict": "sat",
        "value": certificate.value,
        "nodes": policy.n_nodes,
        "depth": policy.depth,
        "bound": certificate.bound,
        "optimal": certificate.optimal,
        "minimal": certificate.minimal,
        "worst_variant": certificate.worst_variant.params,
        "ranges": dict(certificate.ranges),
        "over": certificate.over,
        "constraints": list(certificate.constraints),
        **{name: getattr(certificate, name) for name in _OF_A_CLAIM},
        "notes": list(policy.notes),
        "policy": str(policy),
    }


def _check_outputs(args: Namespace) -> None:
    """Fail before the long work, rather than after it."""
    policies = getattr(args, "policy", [])
    inputs = [args.env, *([policies] if isinstance(policies, str) else policies)]
    taken = {os.path.realpath(path) for path in inputs}
    for flag, path in given(args, *_OUTPUTS).items():
        check_writable(path)
        if os.path.realpath(path) in taken:
            raise ValueError(
                f"--{flag.replace('_', '-')} would overwrite {path}, which is in use. Name "
                "another file."
            )
        taken.add(os.path.realpath(path))
    if "html" in args or "plot_learning" in args:
        require("plot")


def _files(args: Namespace, **writers: Callable[[str], object]) -> list[Callable[[], object]]:
    return [partial(writers[flag], path) for flag, path in given(args, *writers).items()]
