"""Lists that grow by an entry at each step."""

import numpy as np
import pytest

import smpmc_gym as sg
from tests.export.solving import exported_value
from tests.export.toys import toy


def recording(pay, limit, entry=lambda action: action):
    def move(env, action):
        env.history.append(entry(action))
        return 0, float(pay(env.history)), False

    return toy(move, start=lambda env: setattr(env, "history", []), limit=limit)


@pytest.mark.parametrize(
    "pay, limit, value",
    [
        (lambda history: len(history) > 30, 40, 10),
        (lambda history: len(history) > 1 and history[-1] != history[-2], 40, 39),
        (lambda history: history[-3:] == [0, 1, 1], 40, 13),
        (lambda history: len(history) > 3 and history[-2:] != history[-4:-2], 20, 17),
        (lambda history: len(history) == 12 and history[0] - history[1], 12, 1),
    ],
)
def test_a_history_keeps_its_length_and_the_entries_that_matter(pay, limit, value):
    assert exported_value(recording(pay, limit)) == value


def test_none_in_a_history_is_seen():
    make = recording(lambda h: len(h) > 1 and h[-2] is None, 12, lambda action: action or None)
    assert exported_value(make) == 11


def test_a_history_whose_length_matters_for_ever_is_refused():
    with pytest.raises(sg.ExportError, match="`history`"):
        exported_value(recording(lambda history: len(history) % 7, None))


@pytest.mark.parametrize("summary", [np.mean, np.std, np.max, lambda log: max(log)])
def test_a_summary_for_info_leaves_a_log_out(summary):
    def move(env, action):
        env.log.append(action)
        env.summary = summary(env.log)
        return 0, action, False

    assert exported_value(toy(move, start=lambda env: setattr(env, "log", []), limit=50)) == 50
