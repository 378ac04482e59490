"""A certificate as JSON data."""

from __future__ import annotations

import math
from typing import Any

from smpmc_gym.policy.certificate import Certificate, VariantKey
from smpmc_gym.policy.file.document import Field, json_number

MAX_VARIANTS = 100_000
MAX_CERTIFICATE_MIB = 16


def certificate_data(certificate: Certificate) -> dict[str, Any]:
    return {
        "value": json_number(certificate.value),
        "bound": json_number(certificate.bound),
        "optimal": certificate.optimal,
        "minimal": certificate.minimal,
        **later_claims(certificate),
        "worst_variant": _variant_data(certificate.worst_variant),
        "values": [
            {"variant": _variant_data(variant), "value": json_number(value)}
            for variant, value in certificate.values.items()
        ],
    }


def later_claims(certificate: Certificate) -> dict[str, Any]:
    """Return what format version 1 has no place for. Adding 0.0 turns -0.0 into 0.0."""
    claims = {
        "over": None if certificate.over == "worst" else certificate.over,
        "constraints": [json_number(value + 0.0) for value in certificate.constraints],
        "conditions": list(certificate.conditions),
        "ranges": {name: [end + 0.0 for end in ends] for name, ends in certificate.ranges.items()},
        "reset_options": list(certificate.reset_options),
    }
    return {name: claim for name, claim in claims.items() if claim}


def read_certificate(field: Field) -> Certificate:
    field.check_size(MAX_CERTIFICATE_MIB)
    entries = field["values"].items(0, MAX_VARIANTS)
    return Certificate(
        value=field["value"].number(),
        worst_variant=_read_variant(field["worst_variant"]),
        values={_read_variant(e["variant"]): e["value"].number() for e in entries},
        bound=field["bound"].number(),
        optimal=field["optimal"].flag(),
        minimal=field["minimal"].flag(),
        constraints=tuple(value.number() for value in field.get("constraints", []).items()),
        over="mean" if field.get("over", "worst").one_of("worst", "mean") == "mean" else "worst",
        conditions=tuple(words.text() for words in field.get("conditions", []).items()),
        ranges={name: _read_range(r) for name, r in field.get("ranges", {}).entries().items()},
        reset_options=tuple(name.text() for name in field.get("reset_options", []).items()),
    )


def _read_range(field: Field) -> tuple[float, float]:
    low, high = (end.number() for end in field.items(2, 2))
    if not -math.inf < low <= high < math.inf:
        field.refuse("a low and a high end")
    return low, high


def _variant_data(variant: VariantKey) -> dict[str, Any]:
    return {name: _tagged(value) for name, value in variant.items()}


def _read_variant(field: Field) -> VariantKey:
    if not isinstance(field.value, dict):
        field.refuse("an object")
    try:
        return VariantKey({name: _untagged(value) for name, value in field.value.items()})
    except (TypeError, ValueError):
        field.refuse("the parameters of a variant")


def _tagged(value: Any) -> Any:
    """Mark what JSON would change, so that `gym.make(id, **worst_variant)` works after loading."""
    if isinstance(value, list):
        return [_tagged(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [_tagged(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[_tagged(key), _tagged(item)] for key, item in value.items()]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value


def _untagged(value: Any) -> Any:
    match value:
        case list():
            return [_untagged(item) for item in value]
        case {"tuple": list(items)}:
            return tuple(map(_untagged, items))
        case {"dict": list(pairs)}:
            return {_untagged(key): _untagged(item) for key, item in pairs}
        case {"float": str(text)}:
            return float(text)
        case dict():
            raise ValueError(value)
    return value
