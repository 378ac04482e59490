"""Blackjack by the worth of the hands, in place of the 184,000 ways to deal their cards."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

from gymnasium.envs.toy_text import blackjack

from smpmc_gym.export.adapters.base import Adapter

_DEALER_STOPS = 17


class Hand(NamedTuple):
    """All that the rules ask of a hand."""

    points: int = 0
    """With each ace as 1."""
    has_ace: bool = False
    cards: int = 0
    """Counted up to 3: only a hand of two is a natural."""

    def plus(self, card: int) -> Hand:
        return Hand(self.points + card, self.has_ace or card == 1, min(self.cards + 1, 3))

    @property
    def usable_ace(self) -> bool:
        return self.has_ace and self.points <= 11

    @property
    def total(self) -> int:
        return self.points + 10 * self.usable_ace

    @property
    def score(self) -> int:
        return self.total if self.total <= 21 else 0

    @property
    def is_natural(self) -> bool:
        return self.cards == 2 and self.total == 21


class BlackjackAdapter(Adapter):
    """Draws the dealer's hidden card only when the player sticks.

    The deck is endless and nothing shows that card earlier, so the chances are the same.
    """

    def __init__(self) -> None:
        self._player, self._shown = Hand(), 0
        self._hidden: tuple[int, ...] = ()
        """The dealer's other card, where a seed has dealt it."""

    def reset(self, env: Any, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        if arguments.get("seed") is None:
            self._hidden = ()
            shown, *cards = (blackjack.draw_card(env.np_random) for _ in range(3))
        else:
            super().reset(env, **arguments)
            self._hidden = tuple(env.dealer[1:])
            shown, cards = env.dealer[0], env.player
            del env.dealer, env.player
        self._player, self._shown = Hand().plus(cards[0]).plus(cards[1]), shown
        return self._observation(), {}

    def step(self, env: Any, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if action:
            self._player = self._player.plus(blackjack.draw_card(env.np_random))
            is_bust = self._player.total > 21
            return self._observation(), -1.0 if is_bust else 0.0, is_bust, False, {}
        dealer = functools.reduce(Hand.plus, [self._shown, *self._hidden], Hand())
        ends = _dealer_ends(dealer, tuple(blackjack.deck))
        score, is_natural = list(ends)[env.np_random.choice(len(ends), p=list(ends.values()))]
        return self._observation(), self._reward(env, score, is_natural), True, False, {}

    def save(self, env: Any) -> Hashable:
        return self._player, self._shown, self._hidden

    def restore(self, env: Any, state: Any) -> None:
        self._player, self._shown, self._hidden = state

    def _observation(self) -> tuple[int, int, int]:
        return self._player.total, self._shown, int(self._player.usable_ace)

    def _reward(self, env: Any, dealer_score: int, dealer_has_natural: bool) -> float:
        reward = blackjack.cmp(self._player.score, dealer_score)
        if self._player.is_natural and env.sab:
            return reward if dealer_has_natural else 1.0
        return 1.5 if self._player.is_natural and env.natural and reward == 1 else reward


@functools.lru_cache(maxsize=256)
def _dealer_ends(hand: Hand, deck: tuple[int, ...]) -> dict[tuple[int, bool], float]:
    """Return the chance of each final score, with whether it is a natural."""
    if hand.total >= _DEALER_STOPS:
        return {(hand.score, hand.is_natural): 1.0}
    ends: dict[tuple[int, bool], float] = {}
    for card, count in Counter(deck).items():
        for end, chance in _dealer_ends(hand.plus(card), deck).items():
            ends[end] = ends.get(end, 0.0) + chance * count / len(deck)
    return ends
