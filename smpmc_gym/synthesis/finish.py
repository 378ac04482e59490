"""End a call of `synthesize`, whatever its source: explain the answer, audit it, and warn."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym._warnings import warn
from smpmc_gym.envs.family import record_of
from smpmc_gym.loop import Checked, Proposal, Rounds
from smpmc_gym.model.tree import Tree
from smpmc_gym.policy import Certificate, Policy
from smpmc_gym.policy.certificate import ByVariant, variant_key
from smpmc_gym.policy.sides import sides_of
from smpmc_gym.policy.spaces import Key
from smpmc_gym.sources import choice
from smpmc_gym.sources.audit import Auditor
from smpmc_gym.sources.family import FamilyEvidence, FamilySource
from smpmc_gym.sources.on_demand import OnDemand
from smpmc_gym.sources.request import Request
from smpmc_gym.sources.sampled import Sampled
from smpmc_gym.synthesis.notes import explained
from smpmc_gym.synthesis.partial import failure_in_chains
from smpmc_gym.synthesis.refusals import refusal
from smpmc_gym.synthesis.sampled import sampled_policy


def answer(request: Request, call: Call) -> Policy:
    """Return the best policy of a request's sources. Raises `Infeasible` or `Undecided`."""
    auditor = Auditor(request, call)
    if request.confidence is None:
        source = choice.exact_source(request, call, budget.WHOLE_EXPORT)
        return _finish(source, _run(source, auditor), auditor)
    exact, proofs, why = _try_for_proof(request, call, auditor)
    if exact is not None and not exact.may_be_outdone(proofs):
        return _finish(exact, proofs, auditor)
    choice.refuse_if_not_sampled(request, why)
    sampled = Sampled(request, call, exact.scouts if isinstance(exact, OnDemand) else None, why)
    tests = sampled.run()
    if tests.best is not None and tests.best.replaces(proofs.best):
        return sampled_policy(sampled, tests.best.evidence)
    if exact is not None and proofs.best is not None:
        return _finish(exact, proofs, auditor)
    raise sampled.undecided(tests)


def _try_for_proof(
    request: Request, call: Call, auditor: Auditor
) -> tuple[FamilySource | None, Rounds[FamilyEvidence], str]:
    """Run an exact source, and leave time for sampling. Say why that may have to follow."""
    if request.draws_from_ranges:
        return None, Rounds(), choice.MEAN_OF_RANGE
    try:
        source = choice.exact_source_before_sampling(request, call)
        return source, Rounds() if source is None else _run(source, auditor), choice.TOO_LARGE
    except choice.NO_MODEL as error:
        return None, Rounds(), choice.reason_of(error)


def _run(source: FamilySource, auditor: Auditor) -> Rounds[FamilyEvidence]:
    auditor.before_search(source.whole_models)
    return source.run()


def _finish(source: FamilySource, rounds: Rounds[FamilyEvidence], auditor: Auditor) -> Policy:
    if rounds.best is None and rounds.searched is not None and rounds.is_refuted:
        auditor.of_refutation(rounds.searched.relaxation)
        raise refusal(source, rounds.searched)
    if rounds.best is None:
        raise source.undecided(rounds)
    best, notes, warns = _explained(source, rounds.best)
    unchecked = list(_unchecked(best)) if source.call.certifies_all else []
    posed = best.searched.relaxation if isinstance(best, Checked) else None
    audited = auditor.of_policy(posed, best.evidence)
    policy = _certified(
        source.request, best, [*notes, *_limits_of_proof(best), *unchecked], audited
    )
    if warnings := [*(notes if warns else ()), *unchecked]:
        warn(" ".join(warnings))
    return policy


def _explained(
    source: FamilySource, best: Proposal[FamilyEvidence]
) -> tuple[Proposal[FamilyEvidence], tuple[str, ...], bool]:
    """Return the answer, which may be mended, its notes, and whether to warn of them."""
    if isinstance(best, Checked) and best.searched.relaxation.models.main.is_whole:
        told = explained(source, best)
        return told.checked, told.notes, told.warns
    deadline = budget.NOTES.of(source.call.deadline)
    return best, failure_in_chains(source.request, best.evidence.measured[0], deadline), True


def _answers_for_all(best: Proposal[FamilyEvidence]) -> bool:
    return not isinstance(best, Checked) or best.searched.relaxation.has_all_variants


def _certified(
    request: Request, best: Proposal[FamilyEvidence], notes: Sequence[str], audited: float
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


def _shown(best: Proposal[FamilyEvidence]) -> Iterator[Key]:
    """Yield the observations that the search saw, and all that the policy can meet."""
    searched = best.searched.relaxation.models.exported if isinstance(best, Checked) else []
    for model in {
        *(part.model for part in searched),
        *(measured.model for measured in best.evidence.measured),
    }:
        yield from model.keys


def _unchecked(best: Proposal[FamilyEvidence]) -> Iterator[str]:
    """Yield a note if the time was too short for Storm to check every variant."""
    own = best.evidence.measured[0]
    if _answers_for_all(best) and len(own.values) < own.model.family.size:
        yield (
            f"Time ran out when Storm had checked {len(own.values):,} of the "
            f"{own.model.family.size:,} variants. The others rest on our bounds, as they do "
            f'without certify="full". Raise time_limit.'
        )


def _limits_of_proof(best: Proposal[FamilyEvidence]) -> Iterator[str]:
    """Yield a note for each way in which the claims are weaker than they could be."""
    searched, claims = best.searched if isinstance(best, Checked) else None, best.claims
    is_whole = searched is not None and searched.relaxation.models.main.is_whole
    if not (is_whole or claims.optimal or (best.has_threshold and claims.minimal)):
        yield (
            "The family was too large to export whole, so the search saw only a part of it. The "
            "value is exact, and a better or smaller policy may exist. Raise time_limit, or give "
            "an agent as start=."
        )
    if searched is not None and searched.answer.is_outdated:
        yield (
            "The last policy that the search found could not be certified in time, so this is an "
            "earlier one. Raise time_limit."
        )
    for measured in best.evidence.measured:
        yield from measured.notes
