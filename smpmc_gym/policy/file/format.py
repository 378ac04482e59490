"""Policy files. Each format version is described in docs/deployment.md, and opens for ever."""

from __future__ import annotations

import hashlib
import json
import struct
import zlib
from typing import Any

import numpy as np

from smpmc_gym._garbage import rarely_collected
from smpmc_gym.errors import PolicyFileError
from smpmc_gym.model.tree import Tree
from smpmc_gym.policy.features import Features
from smpmc_gym.policy.file.document import Field, check_limits, read_document
from smpmc_gym.policy.file.parts import (
    RuleLimits,
    certificate_data,
    conditions_data,
    later_claims,
    objective_data,
    read_certificate,
    read_conditions,
    read_objective,
    read_sides,
    read_table,
    read_tree,
    table_data,
    tree_data,
)
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.output import PathLike, as_path, write_text
from smpmc_gym.policy.record import PolicyRecord

FORMAT = "smpmc-gym policy"
NEWEST_VERSION = 3
MAX_NOTES = 1_000
MAX_MEMORY = 100_000
MAX_FEATURES = 200_000
MAX_INTERFACE_MIB = 4

_COVERED = (
    *("version", "made_by", "arguments", "objective", "side_conditions", "certificate", "notes"),
    *("interface", "memory", "tree", "table"),
)
_TREE_ARRAYS = ("feature", "threshold", "left", "right", "action", "next_memory")


def read_policy(path: PathLike, features: Features | None) -> PolicyRecord:
    """Read a file. Raises `PolicyFileError`, or `ValueError` if `features` is not the policy's."""
    file = as_path(path)
    try:
        with rarely_collected():
            document = read_document(file)
            policy = _read_policy(document)
    except OSError as error:
        raise PolicyFileError(f"Cannot read {file}: {error.strerror or error}.") from error
    except (ValueError, MemoryError, RecursionError) as error:
        cause = error if isinstance(error, ValueError) else "it takes more memory than there is."
        raise PolicyFileError(f"Cannot load a policy from {file}: {cause}") from None
    if features is not None:
        policy.interface = policy.interface.with_features(features)
    return policy


def write_policy(policy: PolicyRecord, path: PathLike) -> None:
    """Write a file of the newest version, unless it would not load."""
    try:
        data = _policy_data(policy)
        text = _layout(data | {"checksum": _checksum(data)}) + "\n"
        check_limits(text.encode())
        _read_parts(Field(json.loads(text), ""))
    except ValueError as error:
        raise PolicyFileError(f"{path} is not written, as it would not load: {error}") from None
    write_text(path, text)


def _policy_data(policy: PolicyRecord) -> dict[str, Any]:
    rule = policy.rule
    optional = {
        "made_by": policy.made_by,
        "arguments": dict(policy.arguments),
        "side_conditions": conditions_data(policy.side_conditions),
        "notes": list(policy.notes),
    }
    return {
        "format": FORMAT,
        "version": NEWEST_VERSION,
        "objective": objective_data(policy.objective),
        "certificate": certificate_data(policy.certificate),
        **{name: part for name, part in optional.items() if part},
        "interface": policy.interface.to_data(),
        "memory": policy.memory,
        **(
            {"tree": tree_data(rule, policy.sides)}
            if isinstance(rule, Tree)
            else {"table": table_data(rule)}
        ),
    }


def _read_policy(document: Field) -> PolicyRecord:
    _check_format(document)
    policy, is_old = _read_parts(document), document["version"].value < 3
    if document["checksum"].value != (
        _old_checksum(policy) if is_old else _checksum(document.value)
    ):
        raise ValueError(
            "its checksum does not match. It was damaged or edited, so its certificate no longer "
            "holds. Save it again from the original."
        )
    return policy


def _read_parts(document: Field) -> PolicyRecord:
    document["interface"].check_size(MAX_INTERFACE_MIB, but=("features", "feature_table"))
    document["interface"]["features"].values(0, MAX_FEATURES)
    interface = Interface.from_data(document["interface"].value)
    memory = document["memory"].integer(1, MAX_MEMORY)
    counts = RuleLimits(len(interface.feature_names), len(interface.actions), memory)
    if ("tree" in document) == ("table" in document):
        raise ValueError("it must hold either a tree or a table.")
    is_tree = "tree" in document
    return PolicyRecord(
        read_tree(document["tree"], counts) if is_tree else read_table(document["table"], counts),
        interface,
        memory,
        read_objective(document["objective"]),
        read_certificate(document["certificate"]),
        tuple(note.text() for note in document.get("notes", []).items(0, MAX_NOTES)),
        read_conditions(document.get("side_conditions", [])),
        {name: entry.value for name, entry in document.get("arguments", {}).entries().items()},
        document["made_by"].text() if "made_by" in document else None,
        read_sides(document["tree"], counts) if is_tree else {},
    )


def _check_format(document: Field) -> None:
    if not isinstance(document.value, dict) or document.value.get("format") != FORMAT:
        raise ValueError(f'it is not a policy file, which has "format": "{FORMAT}".')
    if (version := document["version"].integer(1)) > NEWEST_VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to version "
            f"{NEWEST_VERSION}. Upgrade smpmc-gym to open this newer file."
        )


def _checksum(data: dict[str, Any]) -> str:
    """Tie together all that a file says, whatever its layout and its spelling of numbers."""
    text = json.dumps({name: data[name] for name in _COVERED if name in data})
    canonical = json.dumps(json.loads(text, parse_float=_whole_if_it_is), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _whole_if_it_is(text: str) -> float:
    """Read 1.0 as 1 and -0.0 as 0, as some JSON tools write them."""
    return int(number) if (number := float(text)).is_integer() else number


def _old_checksum(policy: PolicyRecord) -> str:
    """Return the checksum of versions 1 and 2, which ties the certificate to the rule alone."""
    rule, proved = policy.rule, policy.certificate
    if isinstance(rule, Tree):
        numbers = [getattr(rule, name) for name in _TREE_ARRAYS]
    else:
        numbers = [rule.features, rule.action, rule.next_memory, [rule.fallback]]
    # Adding 0.0 turns -0.0 into 0.0, as some JSON tools do.
    claims = (proved.value + 0.0, proved.bound + 0.0, proved.optimal, proved.minimal)
    data = b"".join(np.asarray(part, "<i8").tobytes() for part in numbers)
    if later := later_claims(proved):
        data += json.dumps(later, sort_keys=True).encode()
    return f"{zlib.crc32(struct.pack('<qdd??', policy.memory, *claims) + data):08x}"


def _layout(value: Any, indent: str = "") -> str:
    """Give each entry of an object and each node its own line, so that files diff well."""
    inner = indent + "  "
    if value and isinstance(value, dict) and len(inner) <= 4:
        lines = [f"{inner}{json.dumps(name)}: {_layout(v, inner)}" for name, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        lines = [inner + json.dumps(item, allow_nan=False) for item in value]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False, separators=(",", ":"))
