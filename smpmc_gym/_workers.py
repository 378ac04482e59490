"""Run tasks in this process, on a local pool, or on a user's executor, through one interface.

A task is a function of a large shared value and a small item. It is first sent without the value.
A worker that does not have it answers None, and gets the task again with the value, which it keeps.
A task's own exception comes back as its result, so one that a future raises is the executor's, and
the task is tried again.
"""

from __future__ import annotations

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import cloudpickle

from smpmc_gym._arguments import whole_number
from smpmc_gym._deadline import Deadline, limited_by

S = TypeVar("S")
I = TypeVar("I")  # noqa: E741
R = TypeVar("R")

_POLL_SECONDS = 0.05
_TRIES = 3
_KEPT_PER_WORKER = 3


class ClusterClient(Protocol):
    """An object that hands out an executor, as Dask's `Client` does."""

    def get_executor(self) -> futures.Executor: ...


ExecutorLike: TypeAlias = futures.Executor | ClusterClient
"""What a user may pass as `executor=`."""


class Shared(Generic[S]):
    """A value that many tasks need, and that goes to each worker once."""

    def __init__(self, value: S) -> None:
        self.value = value
        self.key = uuid.uuid4().hex

    @cached_property
    def payload(self) -> bytes:
        """The value, pickled. Raises `TypeError` if it holds what cannot be."""
        try:
            return cloudpickle.dumps(self.value)
        except (pickle.PicklingError, TypeError, RuntimeError) as error:
            raise TypeError(
                f"The environment, the agent or the objective cannot be sent to a worker: {error}. "
                f"Let it hold no open file, lock or process, or leave out workers and executor."
            ) from error


@dataclass
class WorkerTask:
    """A call of `function(shared.value, item)`."""

    function: Callable[[Any, Any], Any]
    shared: Shared[Any]
    item: Any
    failures: int = 0


class Workers:
    """Where tasks run. `Workers()` runs them here; `open_workers` gives the other kinds."""

    def __init__(
        self, executor: futures.Executor | None = None, size: int = 1, *, own_pool: bool = False
    ) -> None:
        self.size = size
        self.is_local = executor is None and not own_pool
        self._executor = executor
        self._own_pool = own_pool
        self._running: dict[futures.Future[bytes | None], WorkerTask] = {}

    def map(
        self,
        function: Callable[[S, I], R],
        shared: S | Shared[S],
        items: Iterable[I],
        deadline: Deadline,
    ) -> list[R]:
        """Return `function(shared, item)` for each item, in order. Keep each call short."""
        common = shared if isinstance(shared, Shared) else Shared(shared)
        tasks = [WorkerTask(function, common, item) for item in items]
        results: dict[int, R] = {}
        waiting = tasks[::-1]
        try:
            while len(results) < len(tasks):
                if self.is_local:
                    deadline.check()
                    task = waiting.pop()
                    result = function(common.value, task.item)
                else:
                    while waiting and len(self._running) < 2 * self.size:
                        self.submit(waiting.pop())
                    task, result = self.next_result(deadline)
                results[id(task)] = result
        finally:
            self.abandon()
        return [results[id(task)] for task in tasks]

    def submit(self, task: WorkerTask, *, with_value: bool = False) -> None:
        """Start a task. Its shared value goes along only once a worker has asked for it."""
        call = cloudpickle.dumps((task.function, task.item))
        payload = task.shared.payload if with_value else None
        # Dask runs equal calls once, so each gets a mark of its own.
        arguments = (task.shared.key, payload, call, uuid.uuid4().hex)
        try:
            future = self._open().submit(_run, *arguments)
        except futures.BrokenExecutor as error:
            future = futures.Future()
            future.set_exception(error)
            self._close_pool()
        self._running[future] = task

    def next_result(self, deadline: Deadline) -> tuple[WorkerTask, Any]:
        """Wait for any task. One whose worker died is run again, in the end in this process."""
        while True:
            deadline.check()
            future = self._next_done()
            if future is None:
                continue
            task = self._running.pop(future)
            if future.cancelled() or future.exception() is not None:
                task.failures += 1
                if task.failures >= _TRIES:
                    return task, self._run_here(task)
                self.submit(task)
            elif (answer := future.result()) is None:
                self.submit(task, with_value=True)
            else:
                return task, _unpack(answer)

    def abandon(self) -> None:
        """Drop all tasks. Those that have started cannot be stopped, and end by themselves."""
        for future in self._running:
            future.cancel()
        self._running.clear()

    def close(self) -> None:
        """Drop all tasks, and end the processes that were started for them."""
        self.abandon()
        self._close_pool()

    def _run_here(self, task: WorkerTask) -> Any:
        """Run a task in this process, on copies, as a worker would."""
        call = cloudpickle.dumps((task.function, task.item))
        return _unpack(_run(task.shared.key, task.shared.payload, call, "") or b"")

    def _next_done(self) -> futures.Future[bytes | None] | None:
        futures.wait(self._running, _POLL_SECONDS, futures.FIRST_COMPLETED)
        return next((future for future in self._running if future.done()), None)

    def _open(self) -> futures.Executor:
        if self._executor is None:
            # Forked workers start at once, and need no `if __name__ == "__main__"` in a script.
            context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
            self._executor = futures.ProcessPoolExecutor(
                self.size, context, initializer=_start_worker, initargs=(os.getpid(),)
            )
        return self._executor

    def _close_pool(self) -> None:
        if self._own_pool and isinstance(pool := self._executor, futures.ProcessPoolExecutor):
            # Before Python 3.14 there is no public way to end a task that is running.
            for process in list((pool._processes or {}).values()):
                process.kill()
            pool.shutdown()
            self._executor = None


@contextmanager
def open_workers(workers: int | None, executor: ExecutorLike | None) -> Iterator[Workers]:
    """Read the `workers` and `executor` arguments. A user's executor is left open."""
    size = None if workers is None else whole_number("workers", workers, least=1)
    if executor is None:
        # A child of `multiprocessing.Pool` may start no processes, so it works alone.
        size = 1 if size is None or multiprocessing.current_process().daemon else size
        opened = Workers(size=size, own_pool=size > 1)
    else:
        executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        if not isinstance(executor, futures.Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or a Dask Client, not "
                f"{executor!r}. For local processes, pass workers=N."
            )
        opened = Workers(executor, size or _size_of(executor))
    try:
        yield opened
    finally:
        opened.close()


def _size_of(executor: futures.Executor) -> int:
    """Return how many tasks an executor runs at once. There is no public way to ask."""
    if (client := getattr(executor, "_client", None)) is not None:
        return max(1, sum(client.nthreads().values()))
    return int(getattr(executor, "_max_workers", None) or os.cpu_count() or 1)


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


_worker = threading.local()


def _run(key: str, payload: bytes | None, call: bytes, _mark: str) -> bytes | None:
    """Run a task in a worker, or return None to ask for its shared value.

    Each thread has its own copy of the value, so a task may keep state in it.
    """
    kept: OrderedDict[str, Any] = _worker.__dict__.setdefault("kept", OrderedDict())
    if key not in kept and payload is None:
        return None
    try:
        if key not in kept:
            kept[key] = pickle.loads(payload or b"")
            if len(kept) > _KEPT_PER_WORKER:
                kept.popitem(last=False)
                gc.collect()  # What it cached is mostly memory that Python does not count.
        kept.move_to_end(key)
        function, item = pickle.loads(call)
        with limited_by(Deadline()):  # A forked worker has a stale copy of its parent's.
            return cloudpickle.dumps((True, function(kept[key], item)))
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Export's signals to its caller are no `Exception`.
        return cloudpickle.dumps((False, error))


def _unpack(answer: bytes) -> Any:
    succeeded, result = pickle.loads(answer)
    if not succeeded:
        raise result
    return result
