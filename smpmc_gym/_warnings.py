"""Give warnings that point at the user's own line, however deep in the package they arise."""

from __future__ import annotations

import inspect
import warnings
from pathlib import Path


def warn(message: str) -> None:
    """Warn at the line that called into the package."""
    package, frame, level = Path(__file__).parent, inspect.currentframe(), 1
    while frame is not None and package in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
