"""The policy of a sampled answer, with its certificate and with what its user should know."""

from __future__ import annotations

import math
from collections.abc import Iterator

from smpmc_gym._warnings import warn
from smpmc_gym.envs.family import record_of
from smpmc_gym.model.objectives import Cost, Reach
from smpmc_gym.model.tree import Tree
from smpmc_gym.policy import Certificate, Policy
from smpmc_gym.policy.certificate import VariantKey, variant_key
from smpmc_gym.policy.sides import sides_of
from smpmc_gym.policy.text import variant_words
from smpmc_gym.sampling.examination import notes_on
from smpmc_gym.sources.request import Request
from smpmc_gym.sources.sampled import Sampled, SampledEvidence
from smpmc_gym.sources.scouts import aims_of

_UNTESTED = (
    "Time ran out before this policy could be tested, so its claim is only the worst that an "
    "episode can have. For a real bound, call verify(policy, family, confidence=0.95)."
)


def sampled_policy(source: Sampled, evidence: SampledEvidence) -> Policy:
    """Return the policy that passed its test. If it never succeeded there, warn of that."""
    request, found, tested = source.request, evidence.policy, evidence.tested
    failures = list(_never_succeeds(request, evidence)) if tested.episodes else [_UNTESTED]
    notes = [
        *failures,
        f"This is no proof, since {source.why}",
        *notes_on(tested, aims_of(request)),
    ]
    certificate = _certificate(request, evidence)
    parts = found.rule, found.interface, found.memory, request.objective
    policy = Policy(*parts, certificate, notes, request.side_conditions)
    assert isinstance(found.rule, Tree)
    policy.sides = sides_of(found.rule, found.interface, found.memory, source.shown(found))
    if failures:
        warn(" ".join(failures))
    return policy


def _certificate(request: Request, evidence: SampledEvidence) -> Certificate:
    family, (own, *others) = record_of(request.family), evidence.tested.aims
    is_mean = request.over == "mean"
    return Certificate(
        own.value,
        worst_variant=VariantKey() if is_mean else variant_key(own.variants[0].variant),
        values={} if is_mean else {variant_key(each.variant): each.bound for each in own.variants},
        bound=math.inf if request.objective._measure.maximize else -math.inf,
        optimal=False,
        minimal=False,
        constraints=tuple(other.value for other in others),
        over=request.over,
        conditions=tuple(map(repr, request.side_conditions)),
        ranges={name: (span.low, span.high) for name, span in family.ranges.items()},
        reset_options=family.source.option_names,
        confidence=request.confidence,
        estimate=own.estimate if evidence.tested.episodes else None,
        episodes=evidence.tested.episodes,
        worst_episode=own.worst_episode,
    )


def _never_succeeds(request: Request, evidence: SampledEvidence) -> Iterator[str]:
    own, objective = evidence.tested.aims[0], request.objective
    is_free = isinstance(objective, Cost) and own.worst_episode == 0
    if own.estimate != own.worst_episode or is_free or request.threshold is not None:
        return
    params = {} if request.over == "mean" else own.variants[0].variant.params
    where = f" where {variant_words(params)}" * bool(params)
    what = "reached the goal" if isinstance(objective, Reach) else "did better than the worst"
    yield (
        f"No episode of this policy {what}{where}. Raise time_limit, give an agent that succeeds "
        f"as start=, or let the tree know more, by features= or memory=."
    )
