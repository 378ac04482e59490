"""Turn a family of Gymnasium environments into one exact colored MDP."""

from smpmc_gym.export.adapters.base import Adapter
from smpmc_gym.export.adapters.registry import register_adapter
from smpmc_gym.export.family import check_export, declared_interface, family_model, warn_about
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.export.on_demand import FamilyExport, Guide, chain_models, range_models

__all__ = [
    "Adapter",
    "FamilyExport",
    "FamilyModel",
    "Guide",
    "chain_models",
    "check_export",
    "declared_interface",
    "family_model",
    "range_models",
    "register_adapter",
    "warn_about",
]
