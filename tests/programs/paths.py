"""The ways in which export can make a model, each forced on programs too small to call for it."""

import contextlib
from unittest import mock

from smpmc_gym.export import family
from smpmc_gym.export.batch.batcher import Batcher
from smpmc_gym.export.ranges import listed
from tests.export.batch.forcing import forced

DEFAULT = "the default path"
ONE_GRAPH, ONE_GRAPH_IN_BATCHES = "one graph", "one graph in batches"


def one_graph():
    """Take two floats for many. No real play decides whether the model is used."""
    return mock.patch.multiple(listed, FEWEST_VALUES=2, check_model=lambda *_: None)


@contextlib.contextmanager
def _one_graph_in_batches():
    """A batch that keeps its books in another way than plain replay is dropped, as for users."""
    drop = Batcher._disagree
    with one_graph(), forced(), mock.patch.object(Batcher, "_disagree", drop):
        yield


PATHS = {
    DEFAULT: contextlib.nullcontext,
    ONE_GRAPH: one_graph,
    ONE_GRAPH_IN_BATCHES: _one_graph_in_batches,
}


def applies(path, program):
    """Whether a path can make a difference to a program."""
    return path not in (ONE_GRAPH, ONE_GRAPH_IN_BATCHES) or "slip" in program.VARY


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
