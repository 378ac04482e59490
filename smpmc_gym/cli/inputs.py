"""Turn what flags name into objects: a family, an objective, a cluster."""

from __future__ import annotations

import importlib
import importlib.util
import itertools
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

import smpmc_gym as sg
from smpmc_gym.cli.values import literal
from smpmc_gym.constraints.kinds import AnyConstraint
from smpmc_gym.envs.family import EnvFamily
from smpmc_gym.envs.staged import MissionLike
from smpmc_gym.model.objectives import Objective, Return, as_objective
from smpmc_gym.policy.features import Features

_CONNECT_SECONDS = 5
_VARIANTS_TRIED = 100


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Return those of some flags that were given, so that the defaults stay the library's."""
    return {name: getattr(args, name) for name in names if name in args}


def read_family(args: Namespace) -> EnvFamily:
    """Return the family that ENV and the flags of its section describe."""
    arguments = _once("--set", getattr(args, "set", []))
    arguments |= given(args, "seeds", "ignore", "mask_actions")
    if "mission" in args:
        arguments["mission"] = _named_object("--mission", args.mission)
        if not isinstance(arguments["mission"], MissionLike):
            raise ValueError(f"--mission must name a Mission, and {args.mission} is none.")
    if "vary_options" in args:
        arguments["vary_options"] = _once("--vary-options", args.vary_options)
    if "vary" in args:
        arguments["vary"] = _once("--vary", args.vary)
    if os.path.isfile(args.env) and not args.env.endswith(".py"):
        return sg.gridworld_family(Path(args.env), **arguments)
    env = _environment(args.env)
    if isinstance(env, EnvFamily):
        if arguments:
            raise ValueError(f"{args.env} is a family, so --vary and the like belong in its code.")
        return env
    if getattr(env, "__name__", "").endswith("_family"):
        return env(**arguments)
    return EnvFamily(env, **arguments)


def check_variants(family: EnvFamily) -> None:
    """Make the first variants, so that an option which the environment refuses is named."""
    for variant in itertools.islice(family, _VARIANTS_TRIED):
        try:
            variant.make().close()
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            raise ValueError(f"Cannot make {variant}: {reason}. Check --vary and --set.") from error


def read_objective(args: Namespace) -> Objective | None:
    """Return that of `--objective`, or of `--discount`, `--horizon` and `--worst`, if given."""
    arguments = given(args, "discount", "horizon", "worst")
    if "objective" in args:
        if arguments:
            raise ValueError(
                "--objective has its own discount, horizon and worst. Set them in its code."
            )
        return as_objective(_named_object("--objective", args.objective))
    if arguments.get("horizon") == "none":
        arguments["horizon"] = None
    return Return(**arguments) if arguments else None


def read_features(args: Namespace) -> Features | None:
    if "features" not in args:
        return None
    return "relative" if args.features == "relative" else _named_object("--features", args.features)


def read_constraints(args: Namespace) -> list[AnyConstraint]:
    """Return those of `--forbid`, `--at-most` and the like."""
    found: list[AnyConstraint] = [
        sg.Forbid(literal(a or "''")) for a in getattr(args, "forbid", [])
    ]
    for flag, name, value in getattr(args, "conditions", []):
        kind = sg.AtLeast if flag.endswith("least") else sg.AtMost
        objective = Return() if name == "return" else _named_object(flag, name)
        found.append(kind(objective, value, "mean" if flag.startswith("--mean") else "worst"))
    return found


def read_agent(flag: str, text: str, features: Features | None = None) -> Any:
    """Load a policy file, or find the agent that FILE.py:NAME or MODULE:NAME names."""
    is_named = not os.path.exists(text) and ":" in text and text.rpartition(":")[2].isidentifier()
    return _named_object(flag, text) if is_named else sg.load(text, features)


@contextmanager
def open_cluster(args: Namespace) -> Iterator[dict[str, Any]]:
    """Yield the `workers` and `executor` arguments."""
    if "scheduler" not in args:
        yield given(args, "workers")
        return
    with _connect(args.scheduler) as client:
        yield given(args, "workers") | {"executor": client}


def _connect(address: str) -> Any:
    if importlib.util.find_spec("distributed") is None:
        raise ImportError('--scheduler needs Dask. Install it with: pip install "smpmc-gym[dask]"')
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"--scheduler: no Dask scheduler answers at {address!r} ({error}). Give the address "
            f"that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from error


def _once(flag: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"{flag} names {twice[0]} twice. Give it once.")
    return dict(pairs)


def _environment(text: str) -> Any:
    """Return an id, or the object that `text` names. `MODULE:ID` first imports the module."""
    if text.endswith(".py"):
        raise ValueError(f"Say which environment of {text} is meant, as in {text}:MyEnv.")
    if ":" not in text:
        if Path(text).suffix in (".txt", ".map", ".csv", ".tsv"):
            raise ValueError(f"There is no map {text!r}. Check its path.")
        return text
    source, _, name = text.rpartition(":")
    if name.isidentifier():
        return _named_object("ENV", text)
    _module("ENV", source)
    return name


def _named_object(flag: str, text: str) -> Any:
    source, _, name = text.rpartition(":")
    if not source or not name.isidentifier():
        raise ValueError(f"{flag} must be FILE.py:NAME or MODULE:NAME, not {text!r}.")
    if not hasattr(module := _module(flag, source), name):
        raise ValueError(f"{flag}: {source} defines no {name!r}. Check the name.")
    return getattr(module, name)


def _module(flag: str, source: str) -> ModuleType:
    """Import a module as a script in the current folder would, or a file as beside it."""
    path = Path(source).absolute()
    is_file = source.endswith(".py")
    if is_file and not path.is_file():
        raise ValueError(f"{flag}: there is no file {source!r}. Check its path.")
    if (folder := str(path.parent if is_file else Path.cwd())) not in sys.path:
        sys.path.append(folder)
    try:
        return _file_module(path) if is_file else importlib.import_module(source)
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        raise ValueError(f"{flag}: cannot import {source}. {reason}") from error


def _file_module(path: Path) -> ModuleType:
    """Run a file once, under a name that hides no other module."""
    name, module = path.stem.replace(".", "_"), None
    while (module := sys.modules.get(name)) and getattr(module, "__file__", "") != str(path):
        name += "_"
    if module is None:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        cloudpickle.register_pickle_by_value(module)  # Other machines do not have the file.
    return module
