import pytest

import smpmc_gym as sg


@pytest.fixture(scope="session")
def lakes():
    return sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [1 / 3, 0.5, 0.75]})
