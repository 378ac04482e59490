"""Small decision trees with proven worst-case values for families of Gymnasium environments.

The names in `__all__` are the public interface. Everything else is private, and may change.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from smpmc_gym.constraints import (
    AtLeast,
    AtMost,
    Budget,
    DifferentAction,
    Forbid,
    Formula,
    SameAction,
)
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
    from smpmc_gym.comparison import compare
    from smpmc_gym.envs.family import EnvFamily
    from smpmc_gym.envs.parameters import Parameters
    from smpmc_gym.envs.ranges import Range
    from smpmc_gym.envs.record import Variant
    from smpmc_gym.envs.training import FamilyEnv
    from smpmc_gym.envs.worlds import (
        beetle_family,
        gridworld_family,
        obstacles_family,
        refuel_family,
        rocks_family,
    )
    from smpmc_gym.evaluation.agents import Stochastic
    from smpmc_gym.evaluation.rollouts import evaluate
    from smpmc_gym.export import Adapter, check_export, register_adapter
    from smpmc_gym.export.held import Model, build_model
    from smpmc_gym.formats.prism.writer import export_sketch
    from smpmc_gym.missions import Mission
    from smpmc_gym.pictures import (
        animate,
        plot_grid,
        plot_learning,
        plot_sizes,
        plot_tree,
        plot_values,
        write_html,
    )
    from smpmc_gym.sketches import SketchResult, solve_sketch
    from smpmc_gym.synthesis import synthesize
    from smpmc_gym.verification import verify

__all__ = [
    "Adapter",
    "AtLeast",
    "AtMost",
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
    "Mission",
    "Model",
    "Parameters",
    "Policy",
    "PolicyFileError",
    "Range",
    "Reach",
    "Return",
    "SameAction",
    "SketchError",
    "SketchResult",
    "SmpmcError",
    "Step",
    "Stochastic",
    "Undecided",
    "Variant",
    "animate",
    "beetle_family",
    "build_model",
    "check_export",
    "compare",
    "evaluate",
    "export_sketch",
    "gridworld_family",
    "load",
    "obstacles_family",
    "plot_grid",
    "plot_learning",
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
    "envs.family": "EnvFamily",
    "envs.record": "Variant",
    "envs.parameters": "Parameters",
    "envs.ranges": "Range",
    "envs.training": "FamilyEnv",
    "envs.worlds": "beetle_family gridworld_family obstacles_family refuel_family rocks_family",
    "missions": "Mission",
    "comparison": "compare",
    "verification": "verify",
    "export.held": "Model build_model",
    "evaluation.agents": "Stochastic",
    "evaluation.rollouts": "evaluate",
    "export": "Adapter check_export register_adapter",
    "formats.prism.writer": "export_sketch",
    "pictures": "animate plot_grid plot_learning plot_sizes plot_tree plot_values write_html",
    "sketches": "SketchResult solve_sketch",
    "synthesis": "synthesize",
}


def __getattr__(name: str) -> object:
    for home, names in _LAZY.items():
        if name in names.split():
            globals()[name] = value = getattr(import_module(f"{__name__}.{home}"), name)
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


register_worlds()
