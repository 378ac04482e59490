"""Small decision trees with proven worst-case values for families of Gymnasium environments.

The names in `__all__` are the public interface. Everything else is private, and may change.
"""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from smpmc_gym.constraints import Budget, DifferentAction, Forbid, Formula, SameAction
from smpmc_gym.envs.registration import register_worlds
from smpmc_gym.errors import (
    CertificationError,
    ExportError,
    Infeasible,
    PolicyFileError,
    SketchError,
    SmpmcError,
    Undecided,
)
from smpmc_gym.model.objectives import Cost, Reach, Return, Step
from smpmc_gym.policy import Certificate, Policy, load

if TYPE_CHECKING:
    from smpmc_gym.envs.family import EnvFamily, Variant
    from smpmc_gym.envs.parameters import Parameters
    from smpmc_gym.envs.training import FamilyEnv
    from smpmc_gym.envs.worlds import (
        beetle_family,
        gridworld_family,
        obstacles_family,
        refuel_family,
        rocks_family,
    )
    from smpmc_gym.evaluate import (
        animate,
        compare,
        evaluate,
        plot_grid,
        plot_sizes,
        plot_tree,
        plot_values,
        verify,
        write_html,
    )
    from smpmc_gym.export import Adapter, check_export, register_adapter
    from smpmc_gym.export.prism import export_sketch
    from smpmc_gym.sketches import SketchResult, solve_sketch
    from smpmc_gym.synthesis import synthesize

__all__ = [
    "Adapter",
    "Budget",
    "Certificate",
    "CertificationError",
    "Cost",
    "DifferentAction",
    "EnvFamily",
    "ExportError",
    "FamilyEnv",
    "Forbid",
    "Formula",
    "Infeasible",
    "Parameters",
    "Policy",
    "PolicyFileError",
    "Reach",
    "Return",
    "SameAction",
    "SketchError",
    "SketchResult",
    "SmpmcError",
    "Step",
    "Undecided",
    "Variant",
    "animate",
    "beetle_family",
    "check_export",
    "compare",
    "evaluate",
    "export_sketch",
    "gridworld_family",
    "load",
    "obstacles_family",
    "plot_grid",
    "plot_sizes",
    "plot_tree",
    "plot_values",
    "refuel_family",
    "register_adapter",
    "rocks_family",
    "solve_sketch",
    "synthesize",
    "verify",
    "write_html",
]

# These load on first use, so that running a saved policy imports little.
_LAZY = {
    "envs.family": "EnvFamily Variant",
    "envs.parameters": "Parameters",
    "envs.training": "FamilyEnv",
    "envs.worlds": "beetle_family gridworld_family obstacles_family refuel_family rocks_family",
    "evaluate": "animate compare evaluate verify write_html",
    "evaluate.pictures": "plot_grid plot_sizes plot_tree plot_values",
    "export": "Adapter check_export register_adapter",
    "export.prism": "export_sketch",
    "sketches": "SketchResult solve_sketch",
    "synthesis": "synthesize",
}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        for home, names in _LAZY.items():
            if name in names.split():
                setattr(self, name, value := getattr(import_module(f"{__name__}.{home}"), name))
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        """Importing the subpackage `evaluate` must not hide the function of that name."""
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted(__all__)


sys.modules[__name__].__class__ = _Package
register_worlds()
