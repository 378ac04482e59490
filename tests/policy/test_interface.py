import json

import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array

from smpmc_gym.export.setup.spaces import Description, read_space
from smpmc_gym.policy.interface import Interface

SPACES = [
    spaces.Discrete(5, start=-2),
    spaces.MultiDiscrete([[2, 3], [4, 5]], start=[[1, 0], [0, -3]]),
    spaces.MultiBinary(3),
    spaces.Box(-2, 2, (2,), np.int8),
    spaces.Box(-np.inf, 1, (2,)),
    spaces.Tuple([spaces.Discrete(3), spaces.Discrete(2)]),
    spaces.Dict({"at": spaces.Tuple([spaces.MultiBinary(2)]), "word": spaces.Text(3)}),
]
ACTIONS = spaces.Dict({"go": spaces.Discrete(2, start=1), "arms": spaces.MultiBinary(2)})


def interface_of(space, features=None):
    space.seed(0)
    samples, read = [space.sample() for _ in range(6)], read_space(space, "observation")
    description = Description(read, read_space(ACTIONS, "action"), None, None)
    return description.interface(
        {read.key(sample): sample for sample in samples}, features
    ), samples


def saved(interface):
    return json.loads(json.dumps(interface.to_data(), allow_nan=False))


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_keys_features_and_batches_survive_saving(space):
    interface, samples = interface_of(space)
    loaded = Interface.from_data(saved(interface))
    keys = [interface.key(sample) for sample in samples]
    assert loaded == interface
    assert [loaded.key(loaded.observation(key)) for key in keys] == keys
    assert len(set(map(loaded.features, samples))) == len(set(keys))
    batch = concatenate(space, samples, create_empty_array(space, len(samples)))
    assert (loaded.is_batch(batch), loaded.is_batch(samples[0])) == (True, False)
    assert [loaded.key(row) for row in loaded.split_batch(batch)] == keys


def test_actions_are_all_of_their_space():
    interface, _ = interface_of(SPACES[0])
    assert all(action in ACTIONS for action in interface.actions)
    assert [interface.action_index(action) for action in interface.actions] == list(range(8))
    assert interface.action_index(interface.action_names[5]) == 5


def test_a_float_that_never_occurred_goes_where_the_printed_test_says():
    interface, _ = interface_of(SPACES[4])
    for rank, level in enumerate(interface.columns[0].levels):
        for value in (level - 1e-3, level, level + 1e-3):
            assert (interface.features([value, 0])[0] <= rank) == (value <= level)


@pytest.mark.parametrize("observation", [3, -3, 0.5, "0", None, [0], (0, {}), np.nan])
def test_an_observation_outside_the_space_is_an_error(observation):
    with pytest.raises(ValueError, match="outside the observation space"):
        interface_of(SPACES[0])[0].features(observation)


def test_a_users_function_is_saved_as_a_table():
    def features(cell):
        return {"far": cell > 50}

    interface, samples = interface_of(spaces.Discrete(100), features)
    unseen = min(set(range(100)) - set(samples))
    bare = Interface.from_data(saved(interface))
    assert [bare.features(cell) for cell in samples] == [(cell > 50,) for cell in samples]
    with pytest.raises(ValueError, match="features="):
        bare.features(unseen)
    assert bare.with_features(features).features(unseen) == (0,)
    with pytest.raises(ValueError, match="not the function"):
        bare.with_features(lambda cell: {"far": 1})


@pytest.mark.parametrize("given", [3, {}, {"x": 0.5}, {"x": "a"}, {1: 1}, {"x": 2**40}])
def test_features_must_be_named_integers(given):
    with pytest.raises(TypeError, match="features must return"):
        interface_of(SPACES[0], lambda _: given)


def damaged(data):
    """Yield copies of the data with one part replaced."""
    yield from (None, -1, 10**400, "x", [], {})
    for key in (
        data if isinstance(data, dict) else range(len(data)) if isinstance(data, list) else ()
    ):
        for part in damaged(data[key]):
            copy = data.copy()
            copy[key] = part
            yield copy


def test_damaged_data_is_refused_or_works():
    interface, samples = interface_of(SPACES[-1])
    refused = 0
    for data in damaged(saved(interface)):
        try:
            loaded = Interface.from_data(data)
            assert len(loaded.actions) == 8
            assert all(type(value) is int for value in loaded.features(samples[0]))
        except ValueError:
            refused += 1
    assert refused > 300
