"""Strict JSON from a file that may be damaged, within limits of size and depth."""

from __future__ import annotations

import json
import math
import reprlib
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from smpmc_gym._text import decode
from smpmc_gym.model.tree import Longs

MAX_BYTES = 64 * 2**20
MAX_VALUES = 8_000_000
MAX_NESTING = 100
LONGEST = 2**63 - 1

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},:'))


def read_document(path: Path) -> Field:
    """Parse a file within the limits. Raises `OSError` or `ValueError`."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    _check_size(data)
    if data.startswith((b"PK\x03\x04", b"\x80", b"\x1f\x8b")):
        raise ValueError("it is an archive or a pickle, and a policy file is JSON text.")
    text = decode(data, path.name)
    if not text.strip():
        raise ValueError("it is empty.")
    check_limits(text.encode())
    try:
        return Field(json.loads(text, object_pairs_hook=_object, parse_constant=_constant), "")
    except json.JSONDecodeError as error:
        raise ValueError(
            f"it is cut off, or is not JSON (line {error.lineno}, column {error.colno}: "
            f"{error.msg})."
        ) from None


def check_limits(data: bytes) -> None:
    """Measure JSON without parsing it: a parser takes memory by the value and stack by depth."""
    _check_size(data)
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    marks = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    opens = (marks == ord("[")) | (marks == ord("{"))
    closes = (marks == ord("]")) | (marks == ord("}"))
    if len(marks) > MAX_VALUES:
        raise ValueError(f"it has over {MAX_VALUES:,} values and brackets, which is the limit.")
    if np.cumsum(opens.astype(np.int32) - closes, dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise ValueError(f"it is nested over {MAX_NESTING} levels deep, which is the limit.")


def json_number(value: float) -> float | str:
    """Return a number as JSON can hold it, with an infinity spelt out."""
    return value if math.isfinite(value) else str(value)


class Field:
    """A value in a document. It knows its place, so that an error can name it."""

    def __init__(self, value: Any, place: str) -> None:
        self.value = value
        self.place = place

    def refuse(self, expected: str) -> NoReturn:
        """Raise a `ValueError` that says what the value must be."""
        place = self.place or "its content"
        raise ValueError(f"{place} must be {expected}, not {reprlib.repr(self.value)}.")

    def __contains__(self, name: str) -> bool:
        return name in self._of_type(dict, "an object")

    def __getitem__(self, name: str) -> Field:
        place = f"{self.place}.{name}" if self.place else name
        if name not in self:
            raise ValueError(f"{place} is missing.")
        return Field(self.value[name], place)

    def get(self, name: str, default: object) -> Field:
        """Return an entry that a file may leave out."""
        return self[name] if name in self else Field(default, name)

    def entries(self) -> dict[str, Field]:
        """Return the entries of an object."""
        return {name: self[name] for name in self._of_type(dict, "an object")}

    def items(self, least: int = 0, most: int = MAX_VALUES) -> list[Field]:
        """Return the members of a list."""
        return [Field(v, f"{self.place}[{i}]") for i, v in enumerate(self.values(least, most))]

    def integer(self, least: int = -LONGEST, most: int = LONGEST) -> int:
        if type(self.value) is not int or not least <= self.value <= most:
            self.refuse(f"a whole number from {least:,} to {most:,}")
        return self.value

    def integers(self, count: int, least: int = -LONGEST, most: int = LONGEST) -> Longs:
        """Return a list of just `count` whole numbers."""
        values = self.values(count, count)
        whole = set(map(type, values)) <= {int}
        if not whole or (values and not least <= min(values) <= max(values) <= most):
            for index, value in enumerate(values):
                if type(value) is not int or not least <= value <= most:
                    Field(value, f"{self.place}[{index}]").integer(least, most)
        return np.array(values, np.int64)

    def number(self) -> float:
        """Return a number, which may be "inf" or "-inf"."""
        fits = type(self.value) is int and abs(self.value) < 2**1023
        if not (fits or type(self.value) is float or self.value in ("inf", "-inf")):
            self.refuse('a number, "inf" or "-inf"')
        return float(self.value)

    def flag(self) -> bool:
        return self._of_type(bool, "true or false")

    def text(self) -> str:
        return self._of_type(str, "a text")

    def one_of(self, *texts: str) -> str:
        if self.value not in texts:
            self.refuse(" or ".join(map(json.dumps, texts)))
        return self.value

    def values(self, least: int = 0, most: int = MAX_VALUES) -> list[Any]:
        """Return a list of a length within the limits, as it is."""
        if not least <= (length := len(self._of_type(list, "a list"))) <= most:
            span = f"{least:,}" if least == most else f"from {least:,} to {most:,}"
            raise ValueError(f"{self.place} must have {span} entries, not {length:,}.")
        return self.value

    def check_size(self, mebibytes: int, *, but: Collection[str] = ()) -> None:
        """Limit an object, `but` for some entries, where reading costs much more than parsing."""
        entries = self._of_type(dict, "an object").items()
        text = json.dumps(
            [value for name, value in entries if name not in but], separators=(",", ":")
        )
        if len(text) > mebibytes * 2**20:
            raise ValueError(f"{self.place} is larger than {mebibytes} MiB, which is the limit.")

    def _of_type(self, kind: type, expected: str) -> Any:
        if type(self.value) is not kind:
            self.refuse(expected)
        return self.value


def _check_size(data: bytes) -> None:
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES // 2**20} MiB, which is the limit.")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(result := dict(pairs)) < len(pairs):
        name = Counter(name for name, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"an object gives {reprlib.repr(name)} twice.")
    return result


def _constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON number.")
