"""Compile kernels before they are needed, so that no time limit has to cover it."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable

import numpy as np
from numba.core import event

from smpmc_gym._deadline import Deadline
from smpmc_gym.check import advice, normal_form
from smpmc_gym.check.meter import Meter
from smpmc_gym.model.builder import Builder
from smpmc_gym.model.mdp import END, Parameter

_lock = threading.Lock()
_loaded: set[Callable[[], None]] = set()


class _Notice(event.Listener):
    def __init__(self, what: str) -> None:
        self.given, self._what = False, what

    def on_start(self, _: event.Event) -> None:
        if not self.given:
            self.given = True
            print(f"smpmc-gym: compiling {self._what}, once (15 to 20 s) ...", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        """There is nothing to say when one of many functions is done."""


def load_kernels(deadline: Deadline | None = None) -> None:
    """Load the kernels that every search and every check needs."""
    load(_call_all, "its kernels", deadline)


def load(call_each: Callable[[], None], what: str, deadline: Deadline | None) -> None:
    """Read some kernels from the cache, or compile them, say so, and put the deadline off."""
    if call_each in _loaded:
        return
    started, notice = time.monotonic(), _Notice(what)
    with _lock, event.install_listener("numba:compile", notice):
        call_each()
        _loaded.add(call_each)
    if deadline is not None and notice.given:
        deadline.postpone(time.monotonic() - started)


def _call_all() -> None:
    _call_each(horizon=None)
    _call_each(horizon=1)


def _call_each(horizon: int | None) -> None:
    builder = Builder([Parameter("", ("",))])
    builder.add_state()
    builder.add_choice([(1, 1.0, 0.0)], horizon=horizon)
    builder.add_state()
    builder.add_choice([(END, 1.0, 1.0)], {0: [0]})
    mdp, box = builder.build(), np.ones(1, np.bool_)
    part = normal_form.values(mdp, Meter()).restrict(box)
    part.bound()
    part.contracted()
    advice.round_off(mdp.option_start, box, part.deviations(box, box).loss)
