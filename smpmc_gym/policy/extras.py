"""Optional libraries, and how to get them."""

from __future__ import annotations

from importlib import import_module
from typing import Literal

_EXTRAS = {
    "plot": ("matplotlib", "Pictures need Matplotlib"),
    "rl": ("stable_baselines3", "PPO and DQN need Stable-Baselines3"),
}


def require(extra: Literal["plot", "rl"]) -> None:
    """Raise an `ImportError` that names an extra, unless it is installed."""
    module, need = _EXTRAS[extra]
    try:
        import_module(module)
    except ImportError as error:
        message = f'{need}. Install it with: pip install "smpmc-gym[{extra}]"'
        raise ImportError(message, name=module) from error
