"""Optional libraries, and how to get them."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from typing import Literal, TypeAlias

Extra: TypeAlias = Literal["plot", "rl", "viper", "dtpaynt"]

_EXTRAS = {
    "plot": ("matplotlib", "Pictures need Matplotlib"),
    "rl": ("stable_baselines3", "PPO and DQN need Stable-Baselines3"),
    "viper": ("sklearn", "VIPER needs scikit-learn"),
    "dtpaynt": ("paynt", "dtPAYNT needs PAYNT"),
}


def require(extra: Extra) -> None:
    """Raise an `ImportError` that names an extra, unless it is installed."""
    module, need = _EXTRAS[extra]
    try:
        # PAYNT runs in a process of its own. Importing it here would take seconds.
        if extra != "dtpaynt" or find_spec(module) is None:
            import_module(module)
    except ImportError as error:
        message = f'{need}. Install it with: pip install "smpmc-gym[{extra}]"'
        raise ImportError(message, name=module) from error
