"""End a call of `synthesize`, whatever its source: explain the answer, audit it, and warn."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from smpmc_gym._warnings import warn
from smpmc_gym.envs.family import record_of
from smpmc_gym.loop import Checked
from smpmc_gym.model.tree import Tree
from smpmc_gym.policy import Certificate, Policy
from smpmc_gym.policy.certificate import ByVariant, variant_key
from smpmc_gym.policy.sides import sides_of
from smpmc_gym.policy.spaces import Key
from smpmc_gym.sources.audit import Auditor
from smpmc_gym.sources.family import FamilyEvidence, FamilySource
from smpmc_gym.sources.problem import Posed
from smpmc_gym.sources.request import Request
from smpmc_gym.synthesis.notes import explained
from smpmc_gym.synthesis.refusals import refusal


def finish(source: FamilySource) -> Policy:
    """Run the loop, and return its best policy. Raises `Infeasible` or `Undecided`."""
    auditor = Auditor(source.request, source.call)
    auditor.before_search(source.whole_models)
    rounds = source.run()
    if rounds.best is not None:
        told = explained(source, rounds.best)
    elif rounds.searched is not None and rounds.is_refuted:
        auditor.of_refutation(rounds.searched.relaxation)
        raise refusal(source, rounds.searched)
    else:
        raise source.undecided(rounds)
    best = told.checked
    unchecked = list(_unchecked(best)) if source.call.certifies_all else []
    audited = auditor.of_policy(best.searched.relaxation, best.evidence)
    notes = [*told.notes, *_limits_of_proof(best), *unchecked]
    policy = _certified(source.request, best, notes, audited)
    if warnings := [*(told.notes if told.warns else ()), *unchecked]:
        warn(" ".join(warnings))
    return policy


def _certified(
    request: Request, best: Checked[Posed, FamilyEvidence], notes: Sequence[str], audited: float
) -> Policy:
    family, sides, policy = record_of(request.family), request.side_conditions, best.evidence.policy
    own, *others = best.evidence.measured
    certificate = Certificate(
        own.value,
        variant_key(own.worst_variant),
        ByVariant((own.model.variant(variant), value) for variant, value in own.values.items()),
        *best.claims,
        constraints=tuple(other.value for other in others[: len(sides)]),
        over=request.over,
        conditions=tuple(map(repr, sides)),
        ranges={name: (span.low, span.high) for name, span in family.ranges.items()},
        reset_options=family.source.option_names,
        audited=audited,
    )
    rule, interface = policy.rule, policy.interface
    certified = Policy(rule, interface, policy.memory, request.objective, certificate, notes, sides)
    if isinstance(rule, Tree):
        certified.sides = sides_of(rule, interface, policy.memory, _shown(best))
    return certified


def _shown(best: Checked[Posed, FamilyEvidence]) -> Iterator[Key]:
    """Yield the observations that the search saw, and all that the policy can meet."""
    searched = (part.model for part in best.searched.relaxation.models.exported)
    for model in {*searched, *(measured.model for measured in best.evidence.measured)}:
        yield from model.keys


def _unchecked(best: Checked[Posed, FamilyEvidence]) -> Iterator[str]:
    """Yield a note if the time was too short for Storm to check every variant."""
    own, posed = best.evidence.measured[0], best.searched.relaxation
    if posed.has_all_variants and len(own.values) < own.model.family.size:
        yield (
            f"Time ran out when Storm had checked {len(own.values):,} of the "
            f"{own.model.family.size:,} variants. The others rest on our bounds, as they do "
            f'without certify="full". Raise time_limit.'
        )


def _limits_of_proof(best: Checked[Posed, FamilyEvidence]) -> Iterator[str]:
    """Yield a note for each way in which the claims are weaker than they could be."""
    searched, claims = best.searched, best.claims
    is_whole = searched.relaxation.models.main.is_whole
    is_smallest = searched.relaxation.problem.threshold is not None and claims.minimal
    if not (is_whole or claims.optimal or is_smallest):
        yield (
            "The family was too large to export whole, so the search saw only a part of it. The "
            "value is exact, and a better or smaller policy may exist. Raise time_limit, or give "
            "an agent as start=."
        )
    if searched.answer.is_outdated:
        yield (
            "The last policy that the search found could not be certified in time, so this is an "
            "earlier one. Raise time_limit."
        )
    for measured in best.evidence.measured:
        yield from measured.notes
