import pytest

import smpmc_gym as sg
from smpmc_gym.export import family_model
from tests.export import everyday
from tests.export.solving import best_value, exported_value


@pytest.mark.parametrize("name", everyday.CASES)
def test_value_is_the_one_worked_out_apart(name):
    mdp = family_model(lambda: everyday.make(name)).mdp
    assert best_value(mdp) == pytest.approx(everyday.CASES[name].worth(), rel=1e-12)
    assert mdp.n_states - 1 <= getattr(everyday.CASES[name], "states", mdp.n_states)


@pytest.mark.parametrize("name", everyday.CASES)
def test_an_instance_is_exported_and_checked_like_its_class(name):
    env = everyday.make(name)
    env.reset(seed=1)
    sg.check_export(env, steps=300)


def test_an_ezpickle_instance_keeps_what_was_set_after_its_constructor():
    env = everyday.BatteryRobot()
    env.grip = 0.4
    assert exported_value(env) == pytest.approx(everyday.BatteryRobot.worth(0.4))
