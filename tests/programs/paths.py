"""The ways in which export can make a model, each forced on programs too small to call for it."""

import contextlib
from unittest import mock

from smpmc_gym.export import family

DEFAULT = "the default path"
PATHS = {DEFAULT: contextlib.nullcontext}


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
