"""Draw seeded programs from Hypothesis, and have it shrink one that fails."""

import contextlib
import functools
import itertools

from hypothesis import HealthCheck, Phase, Verbosity, given, seed, settings

from tests.programs.programs import programs

_BATCH = 20
"""Hypothesis varies its earlier examples more and more, so short runs give more variety."""
_LEAST_DIFFERENCE = 30
"""A program that differs from one of its batch in fewer lines is not worth its time."""


class _Found(Exception):
    pass


def _run(batch, test, phases):
    options = {"database": None, "deadline": None, "verbosity": Verbosity.quiet}
    options |= {"suppress_health_check": list(HealthCheck), "report_multiple_bugs": False}
    with contextlib.suppress(_Found):
        seed(batch)(
            settings(max_examples=_BATCH, phases=phases, **options)(given(programs())(test))
        )()


@functools.lru_cache(maxsize=64)
def _batch(batch):
    found = []

    def keep(source):
        found.append(source)

    _run(batch, keep, [Phase.generate])
    return found


def sources(first=0):
    """Yield different programs without end, each with the number of its batch."""
    simplest = set(_batch(first)[0].splitlines())
    for batch in itertools.count(first):
        earlier = [simplest]
        for source in _batch(batch):
            lines = set(source.splitlines())
            if all(len(lines ^ other) >= _LEAST_DIFFERENCE for other in earlier):
                earlier.append(lines)
                yield batch, source


def shrunk(batch, source, fails, tries=400):
    """Return the simplest program that Hypothesis finds, from `source` on, for which `fails`."""
    verdicts = {}

    def test(other):
        if other not in verdicts and (verdicts or other == source) and len(verdicts) < tries:
            verdicts[other] = other == source or fails(other)
        if verdicts.get(other):
            raise _Found

    _run(batch, test, [Phase.generate, Phase.shrink])
    return min((other for other in verdicts if verdicts[other]), key=len, default=source)
