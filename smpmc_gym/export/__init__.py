"""Turn a family of Gymnasium environments into one exact colored MDP for each objective."""

from smpmc_gym.export.adapters.base import Adapter
from smpmc_gym.export.adapters.registry import register_adapter, speed_up
from smpmc_gym.export.exploration import Guide
from smpmc_gym.export.family import (
    FamilyExport,
    chain_models,
    check_export,
    declared_interface,
    family_model,
    range_models,
    warn_about,
)
from smpmc_gym.export.graph.result import Edge
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.export.ranges.model import ParametricModel
from smpmc_gym.export.setup.constructor_chance import draws_when_made
from smpmc_gym.export.setup.observing import observed_interface
from smpmc_gym.export.variant import TooLargeError

__all__ = [
    "Adapter",
    "Edge",
    "FamilyExport",
    "FamilyModel",
    "Guide",
    "ParametricModel",
    "TooLargeError",
    "chain_models",
    "check_export",
    "declared_interface",
    "draws_when_made",
    "family_model",
    "observed_interface",
    "range_models",
    "register_adapter",
    "speed_up",
    "warn_about",
]
