"""Keep Python's cycle collector from slowing down work that makes millions of objects."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_NEW_OBJECTS = 200_000
"""How many it takes to start a collection. Python's own figure is 700 or 2,000."""


@contextmanager
def rarely_collected() -> Iterator[None]:
    """Of calls that nest or overlap, only the first changes the setting, and puts it back."""
    before = gc.get_threshold()
    if not 0 < before[0] < _NEW_OBJECTS:
        yield
        return
    gc.set_threshold(_NEW_OBJECTS, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
