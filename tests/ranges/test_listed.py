"""One graph for many listed probabilities gives the model that an export of each gives."""

import math
from collections import defaultdict
from unittest import mock

import numpy as np
import pytest

from smpmc_gym.export import family_model
from smpmc_gym.export.ranges import listed
from smpmc_gym.export.variant import GroupExport
from smpmc_gym.model.mdp import owners
from tests.export.solving import selected
from tests.ranges.toys import bets, lakes

RATES = [0, *np.linspace(0.05, 0.95, 12).tolist(), 1]


def exported(family):
    """Return each variant's chances by what is seen, done and paid, and the number of graphs."""
    with mock.patch.object(
        GroupExport, "model", autospec=True, side_effect=GroupExport.model
    ) as made:
        model = family_model(family)
    mdp, laws = model.mdp, defaultdict(float)
    seen = np.array([*model.observations, -1])[np.append(mdp.observation, -1)]
    choice = owners(mdp.branch_start)
    steps = seen[owners(mdp.choice_start)[choice]], mdp.action[choice], seen[mdp.target], mdp.reward
    for variant in model.family.assignments():
        for branch in np.flatnonzero(selected(mdp, variant)[choice]):
            laws[variant, *(column[branch] for column in steps)] += mdp.probability[branch]
    return dict(laws), made.call_count


@pytest.mark.parametrize(
    ("family", "shares"),
    [
        (lakes(RATES), True),
        (bets(lambda rng, p, q: rng.binomial(3, p * q), p=RATES[1:5], q=RATES[5:9]), False),
        (bets(lambda rng, p, q: rng.binomial(3, p * q), p=RATES, q=[0.5, 1]), True),
        (bets(lambda rng, p, q: rng.binomial(40, p), p=RATES), False),
        (bets(lambda rng, p, q: p * (rng.random() < p), p=RATES), False),
        (bets(lambda rng, p, q: float(rng.random() < max(p, 0.5)), p=RATES), False),
    ],
)
def test_the_model_is_that_of_plain_replay(family, shares):
    laws, graphs = exported(family)
    with mock.patch.object(listed, "FEWEST_VALUES", math.inf):
        plain, each = exported(family)
    assert laws == pytest.approx(plain, rel=1e-9, abs=0)
    assert (graphs < each / 2) == shares
