import json
import pickle

import numpy as np
import pytest

from smpmc_gym import EnvFamily
from smpmc_gym.policy.certificate import ByVariant, variant_key


def test_a_value_is_found_by_variant_or_by_parameters():
    family = EnvFamily("FrozenLake-v1", vary={"desc": [["SF", "FG"], ["SH", "FG"]]})
    values = ByVariant(zip(family, (1.0, 2.0), strict=True))
    assert values[family[1]] == values[{"desc": ("SH", "FG")}] == 2.0
    assert list(values) == list(family)
    assert "nonsense" not in values


def test_a_key_is_plain_data_that_cannot_change():
    key = variant_key({"grid": np.eye(2, dtype=int), "rate": np.float32(0.5), "cells": {(1, 2)}})
    assert json.loads(json.dumps(key)) == {"grid": [[1, 0], [0, 1]], "rate": 0.5, "cells": [[1, 2]]}
    assert pickle.loads(pickle.dumps(key)) in {key}
    with pytest.raises(TypeError, match="read-only"):
        key["rate"] = 1


def test_functions_of_one_name_stay_apart():
    functions = [lambda: 1, lambda: 2]
    assert len({variant_key({"reward": function}) for function in functions}) == 2
