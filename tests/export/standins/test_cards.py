"""Shuffles with too many orders to list, of which an episode sees a few cards."""

import collections
import itertools
import random

import numpy as np
import pytest

import smpmc_gym as sg
from tests.export.solving import exported_value
from tests.export.toys import lottery, toy

Card = collections.namedtuple("Card", "rank suit")


def array_in_place(env):
    env.deck = np.arange(12)
    env.np_random.shuffle(env.deck)


def local_array(env):
    deck = np.arange(12)
    np.random.shuffle(deck)
    env.deck = deck


def a_list(env):
    env.deck = list(range(12))
    random.shuffle(env.deck)


DEALS = {
    "an array in place": array_in_place,
    "a local array": local_array,
    "a list": a_list,
    "permutation": lambda env: setattr(env, "deck", env.np_random.permutation(12)),
    "tolist": lambda env: setattr(env, "deck", env.np_random.permutation(12).tolist()),
    "sample": lambda env: setattr(env, "deck", random.sample(range(12), 12)),
}


@pytest.mark.parametrize("deal", DEALS)
def test_higher_or_lower(deal):
    def start(env):
        DEALS[deal](env)
        env.at = int(env.deck[0])

    def move(env, higher):
        return 0, float((env.deck[1] > env.deck[0]) == bool(higher)), True

    assert exported_value(toy(move, start=start, observations=12)) == pytest.approx(17 / 22)


def test_cards_that_are_dealt_over_several_steps_do_not_come_twice():
    def start(env):
        env.deck = [0] * 11 + [1] * 5
        env.np_random.shuffle(env.deck)

    def move(env, bets):
        env.deck.pop()  # Burnt, and never seen.
        card = env.deck.pop()
        return card, bets * (3 * card - 1), False

    def best(zeros, ones, left):
        if not left:
            return 0
        p = ones / (zeros + ones)
        later = p * best(zeros, ones - 1, left - 1) + (1 - p) * best(zeros - 1, ones, left - 1)
        return max(0, 3 * p - 1) + later

    make = toy(move, start=start, limit=4)
    assert exported_value(make) == pytest.approx(best(11, 5, 4))


CELLS = list(itertools.product(range(3), repeat=2))
USES = {
    "an index of an array": (CELLS, lambda deck: np.arange(9).reshape(3, 3)[deck[0]] ** 2),
    "a key": (CELLS, lambda deck: {(1, 2): 5}.get(deck[0], 0) + (deck[1] in [(0, 0), (2, 2)])),
    "fields": (
        [Card(*c) for c in zip(range(9), "hhhssssdd", strict=True)],
        lambda d: d[0].rank * (d[1].suit == "s"),
    ),
    "text": (
        [f"{n}{s}" for n in "234" for s in "hsd"],
        lambda d: int(d[0][0]) + d[1].endswith("h"),
    ),
    "arithmetic": (list(range(9)), lambda deck: (7 - deck[0]) * deck[1] // 2 + max(deck[:2])),
    "numpy": (list(range(9)), lambda deck: np.array(deck[:2]).std() + np.sqrt(deck[0])),
    "a repeated list": (list(range(9)), lambda deck: len([0] * deck[0]) + isinstance(deck[1], int)),
}


@pytest.mark.parametrize("use", USES)
def test_a_card_acts_as_its_value(use):
    items, pay = USES[use]

    def shuffled(env):
        deck = list(items)
        env.np_random.shuffle(deck)
        return float(pay(deck))

    mean = np.mean([pay(list(pair)) for pair in itertools.permutations(items, 2)])
    assert exported_value(lottery(shuffled)) == pytest.approx(mean)


def aliased(env):
    hands = [np.arange(12)]
    env.np_random.shuffle(hands[0])
    return hands[0][0]


def written_to(env):
    deck = env.np_random.permutation(12)
    deck[0] = 0
    return deck[0]


@pytest.mark.parametrize("pay", [aliased, written_to])
def test_a_deck_that_cannot_be_hidden_is_refused(pay):
    with pytest.raises(sg.ExportError, match=r"over 50,000 ways.*for them alone"):
        exported_value(lottery(pay))
