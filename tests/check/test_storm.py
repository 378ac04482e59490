"""The second opinion, against exact fractions."""

import pytest

from smpmc_gym._deadline import Deadline
from smpmc_gym.check.storm import chain_of, storm_total
from smpmc_gym.errors import CertificationError
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import END
from tests.check.test_submdp import model
from tests.models import boxes, exact_value, random_chains


@pytest.mark.parametrize("seed", range(30))
def test_storm_gives_the_exact_value(seed):
    mdp = random_chains(seed, uncontrollable=0, controllable=2)
    for box in boxes(mdp, controllable=True):
        value = storm_total(chain_of(mdp, box), mdp.measure.must_end, Deadline(), 0.0).value
        assert value == pytest.approx(float(exact_value(mdp, box)), rel=1e-9)


def test_a_horizon_of_a_billion_steps_is_not_stepped_through():
    mdp = model([[(1, 0.5, 1.0), (END, 0.5, 1.0)]], horizon=10**9)
    assert storm_total(chain_of(mdp, Space(mdp).everything()), False, Deadline(20), 1e-8).value == 2


def test_a_model_that_is_no_chain_is_refused():
    mdp = model([[(END, 1.0, 0.0)], [(END, 1.0, 1.0)]])
    with pytest.raises(CertificationError, match="exactly one choice"):
        chain_of(mdp, Space(mdp).everything())
