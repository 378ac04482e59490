"""Export the variants of a family, here or on workers, in short tasks."""

from __future__ import annotations

import itertools
import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.errors import ExportError
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.merge import Merger
from smpmc_gym.export.replay.scoring import NeedsFeatures
from smpmc_gym.export.setup.construct import Partial
from smpmc_gym.export.standins.global_generators import sole_export
from smpmc_gym.export.variant import export_variant

_TASK_SECONDS = 0.5
_TASKS_PER_WORKER = 16


class FeaturesNeeded(Exception):
    """Carries `NeedsFeatures` to the caller, as an error that a worker can return."""


def listed_partials(job: ExportJob) -> list[Partial]:
    family = job.family
    axes = [[None] if i in job.unread else range(count) for i, count in enumerate(family.shape)]
    count = math.prod(map(len, axes))
    if count > family.max_variants * (1 if family.where is None else 100):
        raise _too_many(job, count)
    partials: Iterator[Partial] = itertools.product(*axes)
    if family.admitted is not None:
        occurs = family.admitted.any(axis=tuple(job.unread))
        partials = itertools.compress(partials, np.ravel(occurs).tolist())
    if len(found := list(partials)) > family.max_variants:
        raise _too_many(job, len(found))
    return found


def _too_many(job: ExportJob, count: int) -> ExportError:
    listed = [name for i, name in enumerate(job.family.options) if i not in job.unread]
    return ExportError(
        f"{job.family.source.name} has {count:,} variants to export one by one, from "
        f"{', '.join(listed)}. Let the environment read them through Parameters, vary less, or "
        f"raise max_variants in EnvFamily from {job.family.max_variants:,}."
    )


def export_all(job: ExportJob, partials: list[Partial], workers: Workers) -> Merger:
    merger = Merger()
    if workers.is_local:
        while len(merger.partials) < len(partials):
            _report(job, len(merger.partials), len(partials))
            _export_into(merger, job, partials[len(merger.partials) :])
        return merger
    size = -(-len(partials) // (_TASKS_PER_WORKER * workers.size))
    while partials:
        _report(job, len(merger.partials), len(merger.partials) + len(partials))
        shares = [partials[start : start + size] for start in range(0, len(partials), size)]
        parts = workers.map(_export_some, job, shares, job.deadline)
        for part in parts:
            job.deadline.check()
            merger.absorb(part)
        partials = [
            p for s, part in zip(shares, parts, strict=True) for p in s[len(part.partials) :]
        ]
        size = min(size, -(-len(partials) // (2 * workers.size)))
    return merger


def _export_some(job: ExportJob, partials: list[Partial]) -> Merger:
    """Export the first few. What is left after a short time goes into another task."""
    merger = Merger()
    _export_into(merger, job, partials)
    return merger


def _export_into(merger: Merger, job: ExportJob, partials: list[Partial]) -> None:
    start = time.monotonic()
    with exporting(job.deadline):
        for partial in partials:
            try:
                merger.add(partial, export_variant(job, partial))
            except NeedsFeatures:
                raise FeaturesNeeded from None
            job.is_first = False
            if time.monotonic() - start > _TASK_SECONDS:
                break


@contextmanager
def exporting(deadline: Deadline) -> Iterator[None]:
    """A variant is made many times, and its warnings would come as often, or raise as errors."""
    with sole_export(deadline), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _report(job: ExportJob, done: int, total: int) -> None:
    if job.progress is not None:
        job.progress(f"exporting: {done:,} of {total:,} variants")
