"""Real generators draw what the tape says, and are afterwards as they were."""

import copy
import random

import numpy as np
import pytest

from smpmc_gym.export.conformance.tape import FAIR, Tape, recipe_for, words_of
from smpmc_gym.export.replay.patches import Patches

MAKERS = [np.random.default_rng, np.random.RandomState, random.Random]


def test_a_recipe_gives_its_words():
    words = [0, 1, 2**32 - 1, *(random.Random(seed).getrandbits(32) for seed in range(200))]
    tape = Tape(0)
    tape.load(recipe_for(words))
    assert tape.bits.random_raw(len(words)).tolist() == words == words_of(tape.drawn())


@pytest.mark.parametrize("make", MAKERS)
def test_what_was_drawn_makes_a_call_do_the_same_again(make):
    tape, generator = Tape(0), make(1)
    normal = getattr(generator, "gauss", None) or generator.normal

    def call(recipe):
        tape.load(recipe)
        generator.shuffle(cards := list(range(20)))
        return cards, generator.random(), normal(0, 1)

    with Patches() as patches:
        tape.feed(generator, patches)
        played = [(call(FAIR), tape.drawn()) for _ in range(50)]
        assert len({result[1] for result, _ in played}) == 50
        assert all(call(recipe) == result for result, recipe in played)


@pytest.mark.parametrize("make", MAKERS)
def test_a_generator_goes_on_where_it_was(make):
    generator = make(1)
    twin, held = copy.deepcopy(generator), generator.uniform
    with Patches() as patches:
        (tape := Tape(0)).feed(generator, patches)
        tape.load(recipe_for([2**31, 0]))
        assert held(0, 1) == 0.5
    assert generator.random() == twin.random()


def test_steered_words_that_a_call_leaves_over_reach_no_later_one():
    tape = Tape(0)
    draws = []
    for _ in range(2_000):
        tape.load(recipe_for([0] * 6))
        tape.generator.random()
        tape.load(FAIR)
        draws.append(tape.generator.random())
    assert min(draws) > 0 and np.mean(draws) == pytest.approx(0.5, abs=0.03)
