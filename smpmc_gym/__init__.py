"""Small decision trees with proven worst-case values for families of Gymnasium environments.

The names in `__all__` are the public interface. Everything else is private, and may change.
"""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from smpmc_gym.envs.registration import register_worlds

register_worlds()

_HOMES = {
    "errors": "CertificationError ExportError Infeasible PolicyFileError SketchError SmpmcError"
    " Undecided",
    "model.objectives": "Cost Reach Return Step",
    "constraints": "Budget DifferentAction Forbid Formula SameAction",
    "synthesis": "synthesize",
    "sketches": "SketchResult solve_sketch",
    "envs.family": "EnvFamily Variant",
    "envs.parameters": "Parameters",
    "envs.training": "FamilyEnv",
    "envs.worlds": "beetle_family gridworld_family obstacles_family refuel_family rocks_family",
    "export": "Adapter check_export register_adapter",
    "export.prism": "export_sketch",
    "policy": "Certificate Policy load",
    "evaluate": "animate compare evaluate plot_grid plot_sizes plot_tree plot_values verify"
    " write_html",
}


class _Package(ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        if not (name == "evaluate" and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"smpmc_gym.{home}"), name)
    raise AttributeError(name)
