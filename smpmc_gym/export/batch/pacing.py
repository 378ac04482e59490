"""Decide when batches pay, by counted work, so that an export repeats exactly.

The unit of work is one plain replay.
"""

from __future__ import annotations

from dataclasses import dataclass

FIRST_TRY = 1_000
"""The replays before the first batch, so that small models pay nothing."""
LEAST_STATES = 8
LEAST_RUNS = 4
"""A stack is tried if plain replay would cost as much as this many runs for each action."""
RUN = 8.0
"""What one batched run costs, whatever its rows."""
CALL = 0.05
"""What one call on the real values of a row costs."""
STATE = 0.1
"""What it costs to stack a state."""
CHECK = 1.0
"""What a plain replay costs that checks a batch."""
WASTE = 0.02
"""The share of the work that may go into batches that turn out too narrow."""

_MOST_CREDIT = 2_000.0


class TooNarrow(Exception):
    """The runs of a stack cost more than plain replay would."""


@dataclass
class Ledger:
    """Earns a little with each plain replay, and all that a batch saves."""

    balance: float = 0.0
    replays: int = 0
    """The plain replays that have been accounted for."""
    widest: int = 0
    """The most states that were offered at a try."""

    def may_try(self, replays: int, width: int) -> bool:
        """Whether batches are out of debt, or the frontier has doubled, which makes them wider."""
        self.settle((replays - self.replays) * WASTE, 0.0)
        self.replays = replays
        if replays < FIRST_TRY or (self.balance < 0 and width < 2 * self.widest):
            return False
        self.widest = max(self.widest, width)
        return True

    def settle(self, saved: float, spent: float) -> None:
        """Enter what a batch has saved and cost. One that paid clears the debt."""
        balance = max(self.balance, 0) if saved > 2 * spent > 0 else self.balance
        self.balance = min(balance + saved - spent, _MOST_CREDIT)
