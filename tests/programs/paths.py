"""The ways in which export can make a model, each forced on programs too small to call for it."""

import contextlib
import copy
from unittest import mock

from smpmc_gym._workers import Shared
from smpmc_gym.export import family, spreading
from smpmc_gym.export.batch.batcher import Batcher
from smpmc_gym.export.graph import explore
from smpmc_gym.export.on_demand import OnDemandExport
from smpmc_gym.export.parallel import FullExport
from smpmc_gym.export.ranges import listed
from smpmc_gym.export.variant import GroupExport
from tests.export.batch.forcing import forced

DEFAULT, BATCHES, SPREAD = "the default path", "batches", "spread over workers"
ONE_GRAPH, ONE_GRAPH_IN_BATCHES = "one graph", "one graph in batches"


def one_graph():
    """Take two floats for many. No real play decides whether the model is used."""
    return mock.patch.multiple(listed, FEWEST_VALUES=2, check_model=lambda *_: None)


@contextlib.contextmanager
def _batches():
    """No plain replay checks a batch, so that the oracle judges what batches alone have made."""
    with forced(), mock.patch.object(Batcher, "_to_check", lambda *_: []):
        yield


@contextlib.contextmanager
def _one_graph_in_batches():
    with one_graph(), _batches():
        yield


@contextlib.contextmanager
def _spread():
    """Send every frontier to a worker that lives in this process, with a schema of its own."""

    def run(full, workers, deadline, **_):
        for group in full.groups[len(full.models) :]:
            export = GroupExport(full._job, group)
            spreading.explore_with(workers, export, full._job, deadline, lambda _: None)
            full.models.append(export.model(deadline))

    def shared(replayer):
        replayer.job.schema = copy.deepcopy(replayer.job.schema)
        return Shared(replayer)

    with (
        mock.patch.object(FullExport, "run", run),
        mock.patch.object(explore, "_STATES_PER_REPORT", 1),
        mock.patch.multiple(spreading, _LEAST_REPLAYS=1, Shared=shared),
    ):
        yield


def on_demand():
    """Have `synthesize` take the whole model for too large."""
    return mock.patch.object(OnDemandExport, "whole", lambda *_, **__: None)


PATHS = {
    DEFAULT: contextlib.nullcontext,
    BATCHES: _batches,
    SPREAD: _spread,
    ONE_GRAPH: one_graph,
    ONE_GRAPH_IN_BATCHES: _one_graph_in_batches,
}


def applies(path, program, number):
    """Whether a path is run on a program. To save time, some get one program in two or four."""
    if path in (ONE_GRAPH, ONE_GRAPH_IN_BATCHES):
        return "slip" in program.VARY and number % 2 == (path == ONE_GRAPH)
    return path != SPREAD or number // 7 % 4 == 0


@contextlib.contextmanager
def exported(sampled_check):
    """Yield a list that gets each whole model, with or without the real play that follows it."""
    models, check = [], family.check_model

    def note(model, *arguments):
        models.append(model)
        if sampled_check:
            check(model, *arguments)

    with mock.patch.object(family, "check_model", note):
        yield models


def without_last_check():
    """Skip the real play of a policy before it is returned."""
    return mock.patch("smpmc_gym.synthesis.stages.check_policy")
