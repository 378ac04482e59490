"""`template=`: the claims speak of the trees that fit, on every route."""

import pytest

import smpmc_gym as sg
from tests.programs.paths import on_demand

LAKES = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [1 / 3, 0.5, 0.75]})
KEEP_UP = "if row <= 0:\n    UP\nelse:\n    ?"


@pytest.fixture(scope="module")
def lakes():
    return sg.build_model(LAKES)


def test_a_tree_with_no_hole_is_certified_as_it_stands(lakes):
    text = "if row <= 7:\n    if col <= 0:\n        DOWN\n    else:\n        DOWN\nelse:\n    UP"
    policy = sg.synthesize(lakes, template=text)
    proved = policy.certificate
    assert str(policy) == text and proved.optimal and proved.minimal
    assert proved.value == proved.bound == pytest.approx(sg.verify(lambda _: 1, lakes).value)


def test_one_hole_asks_for_any_tree(lakes):
    free, held = (sg.synthesize(lakes, max_nodes=3, template=text) for text in (None, "?"))
    assert (str(held), held.certificate) == (str(free), free.certificate)


def test_a_refusal_speaks_of_the_template(lakes):
    with pytest.raises(sg.Infeasible, match="no tree that fits the template is worth at least"):
        sg.synthesize(lakes, template=KEEP_UP, threshold=0.01)
    with pytest.raises(sg.Infeasible, match="it has 3 nodes and depth 1"):
        sg.synthesize(lakes, template=KEEP_UP, max_nodes=1)
    with pytest.raises(sg.Infeasible, match=r"contradict each other.*the template"):
        sg.synthesize(lakes, template=KEEP_UP, constraints=[sg.Forbid("UP")])


def test_a_template_that_allows_no_success_is_blamed(lakes):
    with pytest.warns(UserWarning, match="keeps to the template"):
        assert sg.synthesize(lakes, template=KEEP_UP).certificate.value == 0


def test_a_mistake_in_the_blocks_is_found_before_export():
    with pytest.raises(ValueError, match="Line 1"):
        sg.synthesize("No-such-v0", template="if row <= 0:\n  UP")
    with pytest.raises(TypeError, match=r"str\(policy\)"):
        sg.synthesize(LAKES, template=3)


@pytest.mark.parametrize("question", [{"features": "relative"}, {"memory": 2}])
def test_a_policy_reads_back_on_demand(question):
    family = sg.gridworld_family("S.?\n.#.\n..G", slip=0.2, sensors="both", max_episode_steps=8)
    policy = sg.synthesize(family, max_nodes=3, **question)
    with on_demand():
        again = sg.synthesize(family, template=str(policy), **question)
    assert again.certificate.value == pytest.approx(policy.certificate.value)
    assert again.certificate.optimal


def test_a_threshold_in_metres_stays_as_it_is_written():
    family = sg.gridworld_family("S..\n##.\n##G", sensors="pose")
    policy = sg.synthesize(family, template="if x <= 1.7:\n    RIGHT\nelse:\n    ?")
    assert str(policy) == "if x <= 1.7:\n    RIGHT\nelse:\n    DOWN"
    assert policy.certificate.value == 1
