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
        "worst_variant": _variant_data(certificate.worst_variant),
        "values": [
            {"variant": _variant_data(variant), "value": json_number(value)}
            for variant, value in certificate.values.items()
        ],
    }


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
    )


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
