"""List all that a program can rely on, as facts that a later release may only add to.

A release is pinned once, with that release installed: `python surface.py > COMMIT.json`.
"""

import argparse
import inspect
import json
import warnings
from collections.abc import Mapping

import gymnasium as gym

import smpmc_gym as sg
from smpmc_gym.cli import Exit
from smpmc_gym.cli.parser import make_parser

PROTOCOLS = ("__call__", "__contains__", "__getitem__", "__iter__", "__len__", "_repr_html_")
MADE_BY_US = ("Policy", "Variant")


def surface():
    """Return the facts on each public name, each kind of result and each command."""
    facts = {}
    for name in sg.__all__:
        facts |= public_facts(name, getattr(sg, name))
    for name, result in results().items():
        facts |= member_facts(name, result)
        if hasattr(result, "records"):
            facts[f"{name}.records()"] = list(result.records()[0])
            facts[f"{name}.to_json()"] = list(json.loads(result.to_json()))
    facts["gymnasium ids"] = [name for name, spec in gym.registry.items() if is_ours(spec)]
    facts["exit codes"] = [f"{code.name}={code.value}" for code in Exit]
    return facts | command_facts("smpmc-gym", make_parser())


def broken(pinned, facts):
    """Return the pinned facts that no longer hold."""
    gone = [name for name in pinned if name not in facts]
    kept = [name for name in pinned if name in facts]
    return gone + [
        f"{name}: {f}" for name in kept for f in pinned[name] if not holds(f, facts[name])
    ]


def holds(fact, facts):
    """An argument that was required may get a default. Any other fact must stand as it is."""
    if fact.startswith("requires ("):
        return any(f.startswith("requires (") and required(f) <= required(fact) for f in facts)
    return fact in facts or (fact.endswith("=") and any(f.startswith(fact) for f in facts))


def required(fact):
    return set(fact.removeprefix("requires (").removesuffix(")").split(", ")) - {""}


def is_ours(spec):
    return "smpmc_gym" in str(spec.entry_point)


def public_facts(name, public):
    if inspect.isclass(public) and issubclass(public, Exception):
        return {name: [f"is a {base.__name__}" for base in public.__mro__[1:-2]]}
    facts = {name: [] if name in MADE_BY_US else signature_facts(public)}
    return facts | (member_facts(f"class {name}", public) if inspect.isclass(public) else {})


def signature_facts(function):
    """An argument has a fact for its position and one for its name, where a call can use those."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    facts, needed = [], []
    for position, p in enumerate(parameters):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            facts.append("*" if p.kind is p.VAR_POSITIONAL else "**")
            continue
        if p.kind is not p.KEYWORD_ONLY:
            facts.append(f"{position}: {p.name}")
        if p.kind is not p.POSITIONAL_ONLY:
            facts.append(f"{p.name}={'' if p.default is p.empty else repr(p.default)}")
        if p.default is p.empty:
            needed.append(p.name)
    return [f"requires ({', '.join(needed)})", *facts]


def member_facts(name, thing):
    """List the attributes of a class or an object, and the signatures of its methods."""
    kind = thing if inspect.isclass(thing) else type(thing)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("smpmc_gym")]
    members = {member for holder in ours for member in vars(holder)}
    members |= set(getattr(thing, "__dict__", ()))
    members = sorted(member for member in members if not member.startswith("_"))
    facts = {
        name: [
            *members,
            *(method for method in PROTOCOLS if any(method in vars(b) for b in kind.__mro__)),
            *(f"is a {base.__name__}" for base in (Mapping, gym.Env) if issubclass(kind, base)),
            *(
                f"{position}: {field}"
                for position, field in enumerate(getattr(kind, "_fields", ()))
            ),
        ]
    }
    for member in members:
        if inspect.isfunction(method := getattr(kind, member, None)):
            facts[f"{name}.{member}"] = signature_facts(method)
    return facts


def results():
    """Return an object of each kind that a call hands out."""
    vary = {"success_rate": [0.5, 0.9]}
    family = sg.EnvFamily("FrozenLake-v1", desc=["SF", "FG"], vary=vary, max_episode_steps=4)
    comparison = sg.compare(family, methods=["tree"], max_nodes=1)
    policy, evaluation = comparison.policy, sg.evaluate(comparison.policy, family, episodes=2)
    return {
        "family": family,
        "variant": family[0],
        "family_env": sg.FamilyEnv(family),
        "policy": policy,
        "certificate": policy.certificate,
        "certificate.values": policy.certificate.values,
        "certificate.worst_variant": policy.certificate.worst_variant,
        "evaluation": evaluation,
        "evaluation.worst": evaluation.worst,
        "verification": sg.verify(policy, family),
        "comparison": comparison,
        "comparison[name]": comparison["tree"],
        "comparison[name].score": comparison["tree"].score,
        "comparison[name].score.worst": comparison["tree"].score.worst,
        "animation": sg.animate(policy, family, max_steps=1),
    }


def command_facts(name, parser):
    """List the arguments of a command and of those below it."""
    actions = parser._actions
    needed = [(a.option_strings or [a.metavar])[-1] for a in actions if a.required]
    facts = {name: [f"requires ({', '.join(needed)})"]}
    for action in actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, below in action.choices.items():
                facts |= command_facts(f"{name} {command}", below)
            continue
        for flag in action.option_strings:
            facts[name].append(f"{flag} takes {1 if action.nargs is None else action.nargs}")
            facts[name] += [f"{flag} {choice}" for choice in action.choices or ()]
            facts[name] += [f"{flag} repeats"] * isinstance(action, argparse._AppendAction)
    return facts


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        lines = [f"  {json.dumps(name)}: {json.dumps(f)}" for name, f in surface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
