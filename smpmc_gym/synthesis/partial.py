"""Warn of a useless answer where there is no whole model in which to look for the cause."""

from __future__ import annotations

import math
from contextlib import suppress

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.check.normal_form import sign
from smpmc_gym.evaluation.chains import Measured
from smpmc_gym.model.objectives import Reach, may_end_early
from smpmc_gym.policy.text import variant_words
from smpmc_gym.sources.request import Request
from smpmc_gym.synthesis.success import Prospects, chance_of_success, only_costs


def failure_in_chains(request: Request, own: Measured, deadline: Deadline) -> tuple[str, ...]:
    """Return a note if a policy's own chain never succeeds in its worst variant."""
    if own.chains is None or request.threshold is not None or sign(own.chains) * own.value > 0:
        return ()
    by_ending = only_costs(own.chains)
    if by_ending and not (may_end_early(request.objective) or math.isinf(own.value)):
        return ()  # A task that only runs until its time limit has no success to miss.
    with suppress(OutOfTime):
        prospects = Prospects(chance_of_success(own.chains, by_ending=by_ending), deadline)
        if prospects.is_hopeless(prospects.space.variant(own.worst)):
            return (_words(request, own, by_ending),)
    return ()


def _words(request: Request, own: Measured, by_ending: bool) -> str:
    succeed = "bring an episode to its end" if by_ending else "earn a reward"
    succeed = "reach the goal" if isinstance(request.objective, Reach) else succeed
    where = f" where {variant_words(own.worst_variant.params)}" * bool(own.worst)
    return (
        f"This policy can never {succeed}{where}. The search found none that can in the part that "
        f"there was time to explore. Raise time_limit, vary less, or give an agent that succeeds "
        f"as start=."
    )
