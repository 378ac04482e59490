import signal

import pytest

import smpmc_gym as sg

# A shell starts its background jobs with Ctrl-C ignored, and some tests press it.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def lakes():
    return sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [1 / 3, 0.5, 0.75]})
