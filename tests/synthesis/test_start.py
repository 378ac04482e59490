"""`start=`: with the searches taken away, what comes back can only have come from the agent."""

import pytest

import smpmc_gym as sg
from smpmc_gym._deadline import OutOfTime
from smpmc_gym.solve.search import Search
from tests.lakes import three_rates

RATES = three_rates()
CAREFUL = {0: 0, 1: 3, 2: 3, 3: 3, 4: 0, 6: 0, 8: 3, 9: 1, 10: 0, 13: 2, 14: 1}
"""An action for each cell in which one is taken."""


def without_search(monkeypatch):
    def give_up(*_):
        raise OutOfTime

    monkeypatch.setattr(Search, "_settle", give_up)


class Network:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return CAREFUL[int(observation)], None


@pytest.mark.parametrize("agent", [CAREFUL.__getitem__, Network()])
@pytest.mark.parametrize("arguments", [{}, {"tree": False}, {"memory": 2}])
def test_the_result_is_as_good_as_the_agent(agent, arguments, monkeypatch):
    without_search(monkeypatch)
    policy = sg.synthesize(RATES, start=agent, **arguments)
    assert policy.certificate.value == pytest.approx(sg.verify(agent, RATES).value)


@pytest.mark.parametrize("size", [{"max_nodes": 7}, {"max_nodes": 3, "memory": 2}])
def test_a_tree_of_ours_is_taken_as_it_is(size, monkeypatch):
    first = sg.synthesize(RATES, **size)
    without_search(monkeypatch)
    assert str(sg.synthesize(RATES, start=first, **size)) == str(first)


def test_an_agent_that_breaks_a_constraint_changes_no_answer():
    rules = {"constraints": [sg.Forbid("UP"), sg.AtMost(sg.Cost(lambda step: 1), 20)]}
    alone = sg.synthesize(RATES, max_nodes=5, **rules).certificate
    started = sg.synthesize(RATES, max_nodes=5, start=CAREFUL.get, **rules).certificate
    assert started.value == pytest.approx(alone.value)


def test_what_is_no_agent_is_named():
    with pytest.raises(TypeError, match="call load"):
        sg.synthesize(RATES, start="policy.json")
    with pytest.raises(ValueError, match="The agent chose 7"):
        sg.synthesize(RATES, start=lambda cell: 7)
