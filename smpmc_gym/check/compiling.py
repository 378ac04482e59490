"""Compile all kernels up front, so that no time limit has to cover it."""

from __future__ import annotations

import sys
import threading
import time

import numpy as np
from numba.core import event

from smpmc_gym._deadline import Deadline
from smpmc_gym.check import advice, normal_form
from smpmc_gym.check.meter import Meter
from smpmc_gym.model.builder import Builder
from smpmc_gym.model.mdp import END, Parameter

_lock = threading.Lock()
_loaded = threading.Event()


class _Notice(event.Listener):
    given = False

    def on_start(self, _: event.Event) -> None:
        if not self.given:
            self.given = True
            print("smpmc-gym: compiling its kernels, once (15 to 20 s) ...", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        """There is nothing to say when one of many functions is done."""


_notice = _Notice()


def load_kernels(deadline: Deadline | None = None) -> None:
    """Read the kernels from the cache, or compile them, say so, and put the deadline off."""
    if _loaded.is_set():
        return
    started = time.monotonic()
    with _lock, event.install_listener("numba:compile", _notice):
        _call_each(horizon=None)
        _call_each(horizon=1)
        _loaded.set()
    if deadline is not None and _notice.given:
        deadline.postpone(time.monotonic() - started)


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
