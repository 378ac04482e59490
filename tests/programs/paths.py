"""The ways in which export can make a model, each forced on programs too small to call for it."""

import contextlib
from unittest import mock

from smpmc_gym import _budget
from smpmc_gym.export import FamilyExport, family
from smpmc_gym.export.batch.batcher import Batcher
from smpmc_gym.export.exploration import Exploration
from smpmc_gym.export.graph import explore
from smpmc_gym.export.ranges import listed
from smpmc_gym.export.replay import runner
from smpmc_gym.export.standins import parameter
from smpmc_gym.sources.audit import Auditor
from tests.export.batch.forcing import forced

DEFAULT, BATCHES = "the default path", "batches"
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
def on_demand(seconds_to_complete=0):
    """Have `synthesize` take the whole model for too large, and give it so long to find out."""
    with (
        mock.patch.object(FamilyExport, "whole", lambda *_, **__: None),
        mock.patch.object(_budget, "COMPLETING", _budget.Allowance(most=seconds_to_complete)),
    ):
        yield


@contextlib.contextmanager
def short_clocks():
    """Look for an environment's own time limit among 32 steps, and rehearse only two."""
    counter = runner.StepCounter
    with (
        mock.patch.object(runner, "StepCounter", lambda span: counter(min(span, 32))),
        mock.patch.object(explore, "_REHEARSED_STEPS", 2),
        mock.patch.object(parameter, "CLOCK_SPANS", (32, 32)),
    ):
        yield


PATHS = {
    DEFAULT: contextlib.nullcontext,
    BATCHES: _batches,
    ONE_GRAPH: one_graph,
    ONE_GRAPH_IN_BATCHES: _one_graph_in_batches,
}


@contextlib.contextmanager
def exported(sampled_check):
    """Yield a list that gets each whole model, with or without the audit that follows it."""
    models, whole = [], Exploration.whole

    def note(exploration, *arguments):
        models.extend(made := whole(exploration, *arguments))
        return made

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(Exploration, "whole", note))
        if not sampled_check:
            stack.enter_context(mock.patch.object(family, "check_model"))
            stack.enter_context(mock.patch.object(Auditor, "before_search"))
        yield models


def without_last_check():
    """Skip the audit of an answer before it is returned."""
    skipped = dict.fromkeys(["of_policy", "of_agent", "of_refutation"], lambda *_: 0.0)
    return mock.patch.multiple(Auditor, **skipped)
