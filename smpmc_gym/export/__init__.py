"""Turn a family of Gymnasium environments into one exact colored MDP."""

from smpmc_gym.export.adapters.base import Adapter
from smpmc_gym.export.adapters.registry import register_adapter
from smpmc_gym.export.family import check_export, declared_interface, family_model
from smpmc_gym.export.model import FamilyModel

__all__ = [
    "Adapter",
    "FamilyModel",
    "check_export",
    "declared_interface",
    "family_model",
    "register_adapter",
]
