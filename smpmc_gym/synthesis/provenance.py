"""Note on a policy how it was made, as plain data that is the same in every run."""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import fields
from importlib import metadata

from smpmc_gym.constraints.kinds import AnyConstraint
from smpmc_gym.envs.family import EnvFamily, record_of
from smpmc_gym.model.conditions import objective_words
from smpmc_gym.model.objectives import Objective
from smpmc_gym.policy import Policy
from smpmc_gym.policy.text import shortened
from smpmc_gym.sources.request import Request

_NO_ARGUMENTS = ("held", "drives_whole_episodes")
_LONGEST_WORDS = 2_000
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def with_provenance(policy: Policy, request: Request, **means: object) -> Policy:
    """Fill in the package's version, and the arguments: the request's, and those in `means`."""
    asked = {
        f.name: getattr(request, f.name) for f in fields(request) if f.name not in _NO_ARGUMENTS
    }
    policy.arguments = {name: _as_data(value) for name, value in (asked | means).items()}
    policy.made_by = _package_version()
    return policy


def _package_version() -> str | None:
    try:
        return metadata.version("smpmc-gym")
    except metadata.PackageNotFoundError:  # It runs from a folder that was never installed.
        return None


def _as_data(value: object) -> object:
    """Return an argument as JSON holds it. A limit that is infinite is no limit."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, tuple | list):
        return list(map(_as_data, value))
    if isinstance(value, EnvFamily):
        family = record_of(value)
        return {"env": family.source.name, "vary": list(family.options)}
    return shortened(_ADDRESS.sub("", _words(value)), _LONGEST_WORDS)


def _words(value: object) -> str:
    if isinstance(value, Objective):
        return objective_words(value)
    if isinstance(value, AnyConstraint | Policy):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)
