"""A seeded slice of the long run, and proof that the run can fail."""

from collections import Counter

import pytest

from smpmc_gym.formats.sketch import exploration
from tests.formats.differential.generator import Case, Hole, Property
from tests.formats.differential.judge import judge, run


def test_generated_sketches_mean_what_they_mean_to_storm():
    outcomes = Counter(outcome for _, outcome in run(36, 0))
    assert outcomes["sat"] + outcomes["unsat"] >= 0.8 * outcomes.total() > 20


def test_a_reader_that_took_the_first_enabled_command_would_be_caught(tmp_path, monkeypatch):
    body = "module m x : [0..2]; [] x=0 -> (x'=h); [] x=0 -> (x'=2); endmodule"
    case = Case("dtmc", [Hole("int", "h", "0,1", ["0", "1"])], body, [Property("P", "F x=1", True)])
    assert judge(case, tmp_path) == "sat"
    monkeypatch.setattr(exploration, "_mixture", lambda steps: steps[0])
    with pytest.raises(AssertionError):
        judge(case, tmp_path)
