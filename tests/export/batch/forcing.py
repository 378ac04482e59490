"""Switches for batches: forced on models too small to call for them, or off."""

import contextlib
import math
from unittest import mock

from smpmc_gym.export.batch import pacing
from smpmc_gym.export.batch.batcher import Batcher


@contextlib.contextmanager
def watched():
    """Yield a list of the batchers that are made. A batch that differs is an error."""
    made, initialize = [], Batcher.__init__

    def record(self, *arguments):
        initialize(self, *arguments)
        made.append(self)

    def fail(self, *evidence):
        raise AssertionError(f"A batch differs from plain replay: {evidence}")

    with mock.patch.multiple(Batcher, __init__=record, _disagree=fail):
        yield made


@contextlib.contextmanager
def forced():
    """Batch whatever can be, however narrow."""
    with (
        mock.patch.multiple(pacing, FIRST_TRY=0, LEAST_STATES=1, RUN=0, CALL=0, STATE=0, CHECK=0),
        watched() as made,
    ):
        yield made


def plain():
    """Use plain replay alone."""
    return mock.patch.object(pacing, "FIRST_TRY", math.inf)
