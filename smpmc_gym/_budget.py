"""How the time of one call is shared among its stages.

Every stage gets its deadline from the call's by one of the allowances below. Stages that end after
the limit come last, and are together so short that the call keeps its promise about time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from smpmc_gym._deadline import Deadline


@dataclass(frozen=True)
class Allowance:
    """The time that a stage may take."""

    share: float = 1.0
    """Of the time that is left when the stage begins."""
    most: float = math.inf
    """In seconds."""
    overtime: float = 0.0
    """The seconds by which the stage may end after the deadline that it is taken from."""

    def of(self, deadline: Deadline) -> Deadline:
        """Return the deadline of a stage that begins now."""
        late = deadline.overtime(self.overtime)
        seconds = math.inf if self.share == 1 else self.share * late.remaining
        return late.within(min(seconds, self.most))


ALL_THAT_IS_LEFT = Allowance()

# Export

WHOLE_EXPORT = (0.45, 0.7)
"""The shares after which a whole export is given up: at first, and once its end is in sight."""
WHOLE_EXPORT_OR_SAMPLING = (0.2, 0.5)
"""Likewise, where there is a confidence to fall back on."""
FIRST_STATE = (0.1, 2.0)
"""It is given up sooner if `reset` alone takes this share of the time, and these seconds."""
FIRST_WITNESS = Allowance(0.7, most=20)
EXPLORING = Allowance(0.25, most=20)
COMPLETING = Allowance(0.1, most=1)
"""For the variants that are still missing when a search on some of them has come to its end."""

# Search

SEARCH_ON_A_PART = Allowance(0.3, most=20)
SEARCH_ON_POINTS = Allowance(0.85)
"""The rest is for the bound over a range, and for another round if a point between fails."""
SHARE_FOR_TIES = 0.03
"""For a quicker policy among those that are as good and as small."""

# Episodes

SECONDS_WITH_NO_LIMIT = 120.0
"""What a search by episodes plans for where nothing limits it. It may be done sooner."""
SHARE_FOR_SCOUTS = 0.75
"""About what they get of a call, which sets the size of each of their steps."""
SHARE_FOR_FIRST_EDITS, SHARE_FOR_STARTS = 0.04, 0.22
"""Of the call. The second is for each round of the engine on a few starts."""
SHARE_FOR_EXPORT_OF_STARTS = 0.45
SHARE_FOR_IMITATING, SHARE_FOR_REFINING, SHARE_FOR_SETTLING = 0.6, 0.17, 0.13
"""Of the scouts' first turn, and twice of their last."""
SCOUTING = Allowance(0.35, most=20)
"""For one turn of the scouts, where their trees are then proved."""
PROOF_OR_SAMPLING = Allowance(0.25, most=60)
"""For following one policy through the model, where there is a confidence to fall back on."""
PROOF_OF_AN_AGENT = Allowance(0.5, most=60)
"""Likewise in `verify`."""
SHARE_AFTER_PROOFS = 0.4
"""What the search on a part of the model leaves to sampling."""
SHARE_BEFORE_PLANNING = 0.35
"""By then the cost of an episode is known, and so the time for the test is chosen."""
SHARES_FOR_TEST = (0.1, 0.2, 0.3, 0.45, 0.6)
SHARE_FOR_FIRST_TEST, MOST_TESTS = 0.85, 4
"""Where a test can fail, the first one and its search leave time for more."""
SHARE_PLANNED = 0.85
"""Of the episodes that a test's time seems to allow."""
SHORTEST_TEST, SHORTEST_RETRY, LONGEST_RESERVE, TEST_WITH_NO_LIMIT = 0.5, 1.0, 5.0, 10.0
"""In seconds. The first is what a test takes after Ctrl-C, and the last that of `verify`."""
SECONDS_FOR_LAST_OFFER = 0.2
"""After Ctrl-C, for judging the tree that the search was working on."""
LAST_EPISODES = Allowance(overtime=1.3)

# Checks

FIRST_CHECKPOINT = 1.0
"""The seconds of search after which the best policy so far is first certified."""
SEARCH_PER_CHECKPOINT = 12
"""How many times longer than a checkpoint the search then goes on."""
PLANNED_OVERTIME = 0.5
"""The seconds after the deadline by which the last certification is meant to end."""
LAST_CHECK = Allowance(overtime=1.6)
"""If it takes longer, the answer is the policy that was certified before."""
AFTER_FURTHER_VARIANTS = 0.3
"""The seconds that a check keeps for its end. Storm takes variants beyond the worst until then."""
SHARE_FOR_FULL_CHECK = 0.5
"""The most that a search gives up of its time, so that Storm can check every variant."""
LAST_BOUND = Allowance(overtime=0.3)
"""For a bound on all policies, where the search has none yet."""
BOUND_OVER_RANGES = Allowance(0.8)
"""The rest is for Storm."""

# The audit

SHARE_FOR_AUDIT, LEAST_SECONDS_FOR_AUDIT = 0.2, 2.0
"""All audits of a call take this share of it, or so many seconds if that is more."""
LEAST_SPARE_SECONDS = 0.2
"""The same for work that cannot be finished, and adds little."""
SHORT_AUDIT = Allowance(0.1, most=0.3)
"""Of a model that is only tried, or that only a note rests on."""
FULLY_AUDITED_BRANCHES, _SECONDS_A_BRANCH, _MOST_FOR_WHOLE_AUDIT = 20_000, 8e-4, 8.0
"""To be played whole, a model of up to so many may take a fifth of the time limit."""
_SECONDS_FOR_CHAIN = 0.25
"""What the audit before the search leaves for the policy's own chain."""
LAST_AUDIT = Allowance(overtime=0.5)
_SECONDS_TO_WIND_UP = 0.07
SHARE_FOR_PLAY = 0.05
"""Of the time limit, which a search leaves to the last audit."""


def first_audit(deadline: Deadline, branches: int) -> Deadline:
    """Return when the audit before the search ends, for a model with so many branches."""
    seconds = _least_for_audit(deadline.remaining, branches) - _SECONDS_FOR_CHAIN
    return Allowance(SHARE_FOR_AUDIT, most=seconds).of(deadline)


def _least_for_audit(limit: float, branches: int) -> float:
    whole = _SECONDS_A_BRANCH * branches if branches <= FULLY_AUDITED_BRANCHES else 0.0
    return max(LEAST_SECONDS_FOR_AUDIT, min(whole, _MOST_FOR_WHOLE_AUDIT, SHARE_FOR_AUDIT * limit))


def audit_deadlines(
    deadline: Deadline, elapsed: float, spent: float = 0.0, branches: int = 0
) -> tuple[Deadline, Deadline]:
    """Return when a call's last audit ends, and when its spare work does.

    Of the `elapsed` seconds of the call, earlier audits have `spent` some.
    """
    share = (elapsed - spent) * SHARE_FOR_AUDIT / (1 - SHARE_FOR_AUDIT)
    least = _least_for_audit(elapsed + deadline.remaining, branches)
    seconds = max(share, least) - spent - _SECONDS_TO_WIND_UP
    end = LAST_AUDIT.of(deadline).within(seconds)
    return end, end.within(max(share - spent, LEAST_SPARE_SECONDS))


# Explanations

NOTES = Allowance(overtime=0.7)
LEAST_SECONDS_FOR_NOTES = 10.0
"""Otherwise they take at most as long as the call has so far."""
LEAST_SECONDS_FOR_CAUSE = 3.0
"""For why there is no policy. It likewise takes no longer than the call has."""
FIRST_OF_TWO = Allowance(0.7)
"""For a search whose result a second one builds on."""
ONE_OF_SEVERAL = Allowance(0.4)
"""For one of several questions that an explanation can do without."""
