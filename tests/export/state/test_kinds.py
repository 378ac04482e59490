"""One row of `KINDS` is all that export and real play need to know of a container."""

import mmap
import random
from collections import Counter, OrderedDict, deque
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from smpmc_gym.envs import kinds
from smpmc_gym.envs.places import Contents
from smpmc_gym.errors import ExportError
from smpmc_gym.export.state.locations import shared_state_kept
from smpmc_gym.export.state.references import shareable_parts
from tests.export.solving import exported_value
from tests.export.toys import toy


@pytest.mark.parametrize(
    ("value", "change"),
    [
        ([1, 2], list.reverse),
        (deque([1, 2], 2), lambda queue: queue.append(3)),
        ({1}, set.clear),
        (Counter(a=2), lambda counts: counts.update("ab")),
        (OrderedDict(a=1, b=1), lambda entries: entries.move_to_end("a")),
        (np.zeros(2), lambda numbers: numbers.fill(1)),
        (np.ma.array([1, 2], mask=[0, 1]), lambda numbers: numbers.__setitem__(0, 5)),
    ],
)
def test_a_change_is_seen_and_undone(value, change):
    before, place = repr(value), Contents(value, "")
    change(value)
    assert place.changed()
    place.undo()
    assert repr(value) == before


@pytest.mark.parametrize("make", [random.Random, np.random.RandomState, np.random.default_rng])
def test_a_generator_is_put_back(make):
    place = Contents(generator := make(0), "")
    first = generator.random()
    place.undo()
    assert generator.random() == first


def tally(read, write, **attributes):
    """Each of three steps adds its action to a count, and pays the count: 1 + 2 + 3 at best."""

    def move(env, action):
        write(env, read(env) + action)
        return 0, read(env), False

    return toy(move, limit=3, start=lambda env: write(env, 0), **attributes)


def test_a_new_container_is_one_row(monkeypatch):
    count = mmap.mmap(-1, 1)
    count[0] = 9
    make = tally(lambda _: count[0], lambda env, n: env.held[0].__setitem__(0, n), held=(count,))
    with pytest.raises(ExportError, match="mmap"):
        exported_value(make)

    def restore(items, saved):
        items[:] = saved

    saver = kinds.Saver(bytes, restore, lambda items, saved: bytes(items) != saved)
    row = kinds.ObjectKind(lambda cls: cls is mmap.mmap, saver=saver, is_data=True)
    monkeypatch.setattr(kinds, "KINDS", [row, *kinds.KINDS])
    monkeypatch.setattr(kinds, "_kind_of_class", kinds._kind_of_class.__wrapped__)
    assert exported_value(make) == 6
    with shared_state_kept(env := make(), make):
        env.reset()
    assert count[0] == 9


def test_a_namespace_that_reset_makes_is_state():
    def write(env, count):
        env.box = SimpleNamespace(count=count)

    assert exported_value(tally(lambda env: env.box.count, write)) == 6


def test_an_array_shares_the_buffer_that_it_is_a_view_of():
    view = np.frombuffer(bytearray(1), np.uint8)
    assert list(shareable_parts(view)) == [view.base, view.base.obj]


class Cached:
    count = 0

    def cache_info(self):
        return self.count


def test_a_user_s_object_that_looks_like_a_cache_keeps_its_attributes():
    make = tally(lambda env: env.it.count, lambda env, n: setattr(env.it, "count", n), it=Cached())
    assert exported_value(make) == 6


_COUNT = [0]


class Ledger(NamedTuple):
    place: int

    def read(self):
        return _COUNT[self.place]

    def write(self, count):
        _COUNT[self.place] = count


def test_the_methods_of_a_named_tuple_lead_to_state():
    make = tally(lambda env: env.it.read(), lambda env, n: env.it.write(n), it=Ledger(0))
    assert exported_value(make) == 6
