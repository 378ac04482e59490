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
FIRST_AUDIT = Allowance(SHARE_FOR_AUDIT, most=1.7)
"""Before the search. The rest is for the policy's own chain."""
LAST_AUDIT = Allowance(overtime=0.5)
SHARE_FOR_PLAY = 0.05
"""Of the time limit, which a search leaves to the last audit."""


def audit_deadlines(
    deadline: Deadline, elapsed: float, spent: float = 0.0
) -> tuple[Deadline, Deadline]:
    """Return when a call's last audit ends, and when its spare work does.

    Of the `elapsed` seconds of the call, earlier audits have `spent` some.
    """
    share = (elapsed - spent) * SHARE_FOR_AUDIT / (1 - SHARE_FOR_AUDIT)
    end = LAST_AUDIT.of(deadline).within(max(share, LEAST_SECONDS_FOR_AUDIT) - spent)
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
