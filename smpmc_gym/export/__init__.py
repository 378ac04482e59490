"""From environments or a sketch to a colored MDP, and from that to files that other tools read."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smpmc_gym.export.adapter import Adapter, register_adapter
    from smpmc_gym.export.model import FamilyModel, check_export, declared_interface, family_model

__all__ = [
    "Adapter",
    "FamilyModel",
    "check_export",
    "declared_interface",
    "family_model",
    "register_adapter",
]


def __getattr__(name: str) -> Any:
    """Load Gymnasium only for those who need it: a sketch does not."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "adapter" if name in ("Adapter", "register_adapter") else "model"
    return getattr(import_module(f"{__name__}.{home}"), name)
