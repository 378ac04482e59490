"""Compile kernels up front and on every core, so that no time limit has to cover it."""

from __future__ import annotations

import gc
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial

import numpy as np
from numba.core import event

from smpmc_gym._deadline import Deadline, OutOfTime, current_deadline, watched
from smpmc_gym.check import advice, graph, horizon, iteration, loops

_MOST_PROCESSES = 4
"""With more, the slowest kernel alone would set the time."""

_lock = threading.Lock()
_loaded: set[Callable[[], None]] = set()


def load_kernels(deadline: Deadline | None = None, *, with_horizon: bool = True) -> None:
    """Load the kernels that every search and check needs, and those for a limit on steps."""
    load(_WITH_HORIZON if with_horizon else _WITHOUT_HORIZON, "its kernels", deadline)


def load(call_each: Callable[[], None], what: str, deadline: Deadline | None) -> None:
    """Read some kernels from the cache, or compile them, say so, and put the deadline off.

    No time limit ends a compilation, but Ctrl-C does: then it raises `OutOfTime`.
    """
    if call_each in _loaded:
        return
    deadline, started = deadline or current_deadline(), time.monotonic()
    notice, brake = _OnCompiling(partial(_announce, what)), _Brake()

    def call() -> None:
        brake.thread = threading.current_thread()
        with _lock, notice, event.install_listener("numba:run_pass", brake):
            call_each()
            _loaded.add(call_each)

    def check() -> None:
        if notice.has_fired and deadline.interrupted:
            raise OutOfTime

    try:
        watched(call, check)
    finally:
        brake.is_pulled = True
    if notice.has_fired:
        deadline.postpone(time.monotonic() - started)


class _Brake(event.Listener):
    """Once it is pulled, it ends the compilation in one thread before the compiler's next pass."""

    thread: threading.Thread | None = None
    is_pulled = False

    def on_start(self, _: event.Event) -> None:
        if self.is_pulled and threading.current_thread() is self.thread:
            raise KeyboardInterrupt  # Numba would take an `Exception` for a fault in the kernel.

    def on_end(self, _: event.Event) -> None:
        """A pass that is done is kept."""


class _OnCompiling(event.Listener):
    """Within it, calls a function once the cache lacks a kernel, and undoes that at the end."""

    def __init__(self, react: Callable[[ExitStack], None]) -> None:
        self.has_fired, self._react, self._stack = False, react, ExitStack()

    def __enter__(self) -> _OnCompiling:
        self._stack.enter_context(event.install_listener("numba:compile", self))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def on_start(self, _: event.Event) -> None:
        if not self.has_fired:
            self.has_fired = True
            self._react(self._stack)

    def on_end(self, _: event.Event) -> None:
        """There is nothing to do when one of many functions is done."""


def _announce(what: str, stack: ExitStack) -> None:
    print(f"smpmc-gym: compiling {what}, once (about 10 s) ...", file=sys.stderr)
    if gc.isenabled():  # Numba makes millions of objects, and keeps most.
        gc.disable()
        stack.callback(gc.enable)


def _call_all(with_horizon: bool) -> None:
    """Other processes fill the cache from the end of the list, while this one starts in front."""
    calls = _calls(with_horizon)
    with _OnCompiling(partial(_start_helpers, len(calls))):
        for call in calls:
            call()


_WITH_HORIZON, _WITHOUT_HORIZON = partial(_call_all, True), partial(_call_all, False)


def _start_helpers(n_calls: int, stack: ExitStack) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    is_python = sys.executable and not getattr(sys, "frozen", False)
    count = min(cores or 1, _MOST_PROCESSES) - 1 if is_python else 0
    for helper in range(count):
        places = list(range(n_calls - 1 - helper, 0, -count))
        code = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as c; c._help({places})"
        quiet = subprocess.DEVNULL
        with suppress(OSError):  # What a helper leaves undone, this process does.
            command = [sys.executable, "-c", code, *map(str, sys.path)]
            process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
            stack.callback(process.wait)
            stack.callback(process.kill)


def _help(places: Sequence[int]) -> None:
    gc.disable()
    calls = _calls(with_horizon=True)
    for place in places:
        calls[place]()


def _calls(with_horizon: bool) -> list[Callable[[], object]]:
    """Return a call of each kernel on a model with one choice.

    The slowest to compile are at the ends, so that processes meet at a quick one.
    """
    zero, span, none = (np.array(values, np.uint32) for values in ([0], [0, 1], []))
    one = graph.Graph(span, np.zeros(2, np.uint32), none, np.ones(0), np.ones(1), np.ones(1), zero)
    colors = graph.Colors(span, zero, span, zero, zero, span)
    clock = horizon.NO_CLOCK
    yes, values, layers, fuel = np.ones(1, np.bool_), np.ones(1), np.ones(2), np.array([0, 99])
    picks, stay = np.zeros(1, np.int32), np.full(1, -1, np.int32)
    calls: list[Callable[[], object]] = [
        lambda: iteration.optimize(one, yes, stay, picks, values, 1.0, 1.0, True, fuel),
        lambda: iteration.lies_below(one, yes, stay, picks, values, 1.0, fuel),
        lambda: advice.follow(one, picks, values, 0.0, 1.0),
        lambda: advice.round_off(span.astype(np.int32), yes, values),
        lambda: graph.remember(picks, values, zero, zero, picks, values),
        lambda: graph.enabled(zero, colors, yes),
        lambda: loops.take_any(span, yes, picks),
        lambda: graph.contract(one, True),
        lambda: advice.by_option(one, colors, yes, yes, values, values),
        lambda: graph.select(one, colors, yes, yes, picks),
        lambda: loops.settle_loops(one, 0.0, yes, stay, picks),
    ]
    with_clock: list[Callable[[], object]] = [
        lambda: horizon.follow_sweeps(one, clock, yes, 1, 1, layers, picks, 1.0),
        lambda: horizon.sweep(one, clock, yes, 1, 0.0, layers, picks, fuel),
    ]
    return calls + with_clock if with_horizon else calls
