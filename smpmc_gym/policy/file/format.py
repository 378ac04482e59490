"""Policy files. Format version 1 is described in docs/deployment.md, and must open for ever."""

from __future__ import annotations

import gc
import json
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from smpmc_gym._arguments import function
from smpmc_gym.errors import PolicyFileError
from smpmc_gym.model.tree import Tree
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.file.certificate import certificate_data, read_certificate
from smpmc_gym.policy.file.document import Field, check_limits, read_document
from smpmc_gym.policy.file.objective import objective_data, read_objective
from smpmc_gym.policy.file.rule import Ranges, read_table, read_tree, table_data, tree_data
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.output import PathLike, as_path, write_text

FORMAT = "smpmc-gym policy"
VERSION = 1
MAX_MEMORY = 100_000
MAX_INTERFACE_MIB = 4

_TREE_ARRAYS = ("feature", "threshold", "left", "right", "action", "next_memory")


def load(path: PathLike, features: Callable[[Any], Mapping[str, int]] | None = None) -> Policy:
    """Read a policy that `Policy.save` wrote. The file holds data alone: no code in it is run.

    A file knows a user's feature function only on the observations of the model. Pass that
    function as `features`, and the policy acts on other observations too.
    """
    file = as_path(path)
    if features is not None:
        function("features", features, example='lambda obs: {"row": obs // 4}')
    try:
        with _collector_paused():
            document = read_document(file)
            policy = _read_policy(document)
    except OSError as error:
        raise PolicyFileError(f"Cannot read {file}: {error.strerror or error}.") from error
    except (ValueError, MemoryError, RecursionError) as error:
        cause = error if isinstance(error, ValueError) else "it takes more memory than there is."
        raise PolicyFileError(f"Cannot load a policy from {file}: {cause}") from None
    if features is not None:
        policy.interface = Interface.from_data(document["interface"].value, features)
    return policy


def save(policy: Policy, path: PathLike) -> None:
    text = _layout(_policy_data(policy)) + "\n"
    try:
        check_limits(text.encode())
        _read_policy(Field(json.loads(text), ""))
    except ValueError as error:
        raise PolicyFileError(f"{path} is not written, as it would not load: {error}") from None
    write_text(path, text)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """JSON has no cycles, and looking for them takes most of the time on a large file."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _policy_data(policy: Policy) -> dict[str, Any]:
    rule = policy.rule
    return {
        "format": FORMAT,
        "version": VERSION,
        "objective": objective_data(policy.objective),
        "certificate": certificate_data(policy.certificate),
        "interface": policy.interface.to_data(),
        "memory": policy.memory,
        **({"tree": tree_data(rule)} if isinstance(rule, Tree) else {"table": table_data(rule)}),
        "checksum": _checksum(policy),
    }


def _read_policy(document: Field) -> Policy:
    _check_format(document)
    document["interface"].check_size(MAX_INTERFACE_MIB, but="feature_table")
    interface = Interface.from_data(document["interface"].value)
    memory = document["memory"].integer(1, MAX_MEMORY)
    ranges = Ranges(len(interface.feature_names), len(interface.actions), memory)
    if ("tree" in document) == ("table" in document):
        raise ValueError("it must hold either a tree or a table.")
    is_tree = "tree" in document
    rule = read_tree(document["tree"], ranges) if is_tree else read_table(document["table"], ranges)
    objective = read_objective(document["objective"])
    policy = Policy(rule, interface, memory, objective, read_certificate(document["certificate"]))
    if document["checksum"].value != _checksum(policy):
        raise ValueError(
            "its checksum does not match. It was damaged or edited, so its certificate no longer "
            "holds. Save it again from the original."
        )
    return policy


def _check_format(document: Field) -> None:
    if not isinstance(document.value, dict) or document.value.get("format") != FORMAT:
        raise ValueError(f'it is not a policy file, which has "format": "{FORMAT}".')
    if (version := document["version"].integer(1)) > VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to version {VERSION}. "
            "Upgrade smpmc-gym to open this newer file."
        )


def _checksum(policy: Policy) -> str:
    """Tie the certificate to the decisions. It reads numbers, so reformatting does no harm."""
    rule, proved = policy.rule, policy.certificate
    if isinstance(rule, Tree):
        numbers = [getattr(rule, name) for name in _TREE_ARRAYS]
    else:
        numbers = [rule.features, rule.action, rule.next_memory, [rule.fallback]]
    # Adding 0.0 turns -0.0 into 0.0, as some JSON tools do.
    claims = (proved.value + 0.0, proved.bound + 0.0, proved.optimal, proved.minimal)
    data = b"".join(np.asarray(part, "<i8").tobytes() for part in numbers)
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
