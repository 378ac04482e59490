"""The engine's problem behind a public call, for benchmarks that run the engine by themselves."""

from __future__ import annotations

from collections.abc import Callable
from unittest import mock

from smpmc_gym.model.problem import Problem
from smpmc_gym.solve import search


class _Asked(BaseException):
    """Ends a call at the moment that it turns to the engine."""


def problem_of(call: Callable[..., object]) -> Problem:
    """Return the first problem that `synthesize` or `solve_sketch` states, with no time limit."""
    with mock.patch.object(search, "Workspace", side_effect=_Asked) as workspace:
        try:
            call(time_limit=None, progress=False)
        except _Asked:
            return workspace.call_args.args[0]
    raise ValueError("The call was answered without a search.")
