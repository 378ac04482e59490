"""Read the values of flags. Each function is an argparse `type`."""

from __future__ import annotations

import ast
import math
import re
import warnings
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Any

from smpmc_gym.envs.ranges import Range

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_TOKEN = re.compile(r"""(?<!\w)("[^"]*"|'[^']*')|.""", re.DOTALL)
_END = r"[+-]?(\.?\d[\d./]*(e[+-]?\d+)?|nan|inf)"
_SPAN = re.compile(rf"{_END} *\.\.+ *{_END}", re.IGNORECASE)
_MOST_SEEDS = 10**6


def whole(least: int) -> Callable[[str], int]:
    """Return a reader of whole numbers from `least` on."""

    def read(text: str) -> int:
        with suppress(ValueError):
            if int(text) >= least:
                return int(text)
        raise ArgumentTypeError(f"must be a whole number of at least {least}, not {text!r}")

    return read


def number(text: str) -> float:
    """Read a finite number or a fraction."""
    with suppress(ValueError, ArithmeticError):
        if math.isfinite(value := float(Fraction(text) if "/" in text else text)):
            return value
    raise ArgumentTypeError(f"must be a finite number, such as 0.5 or 1/3, not {text!r}")


def share(text: str) -> float:
    """Read a number from 0 to 1."""
    if not 0 <= (value := number(text)) <= 1:
        raise ArgumentTypeError(f"must be between 0 and 1, not {text!r}")
    return value


def time_limit(text: str) -> float:
    """Read seconds, or none."""
    if text.lower() in ("none", "inf"):
        return math.inf
    if (value := number(text)) <= 0:
        raise ArgumentTypeError(f"must be a positive number of seconds, or none, not {text!r}")
    return value


def horizon(text: str) -> int | str:
    """Read a number of steps, env or none."""
    with suppress(ArgumentTypeError):
        return text.lower() if text.lower() in ("env", "none") else whole(1)(text)
    raise ArgumentTypeError(f"must be env, none or a number of steps, not {text!r}")


def wholes(least: int) -> Callable[[str], list[int]]:
    """Return a reader of lists such as `1,3,5` and `0..9`, where both ends count."""

    def read(text: str) -> list[int]:
        found: list[int] = []
        for part in _split(text):
            first, dots, last = part.partition("..")
            span = range(whole(least)(first), whole(least)(last if dots else first) + 1)
            if not span or span[-1] - span[0] >= _MOST_SEEDS:
                raise ArgumentTypeError(f"{part} must span from 1 to {_MOST_SEEDS:,} numbers")
            found += span
        return found

    return read


def address(text: str) -> str:
    """Dask would fill in a missing host or port by itself, so both must be given."""
    match = re.fullmatch(r"(?:\w+://)?(?:[\w.-]+|\[[\w:.%]+\]):(\d{1,5})(?:/\S*)?", text.strip())
    if match is None or not 0 < int(match[1]) < 2**16:
        raise ArgumentTypeError(
            f"must be a host and a port, as in tcp://127.0.0.1:8786, not {text!r}"
        )
    return text.strip()


def names(text: str) -> list[str]:
    """Read a list with commas."""
    return list(_split(text))


def options(text: str) -> tuple[str, list[Any] | Range]:
    """Read `key=v1,v2` or `key=low..high`."""
    key, rest = _key_and_rest(text, "KEY=V1,V2, as in success_rate=0.5,0.75")
    parts = list(_split(rest))
    if not any(map(_SPAN.fullmatch, parts)):
        return key, list(map(literal, parts))
    if len(parts) > 1 or "..." in rest:
        raise ArgumentTypeError(f"a range stands alone and has two dots, as in {key}=0.1..0.3")
    low, high = map(number, parts[0].split("..", 1))
    if low > high:
        raise ArgumentTypeError(f"{parts[0]} is empty. Give the lower end first")
    return key, Range(low, high)


def setting(text: str) -> tuple[str, Any]:
    """Read `key=value`."""
    key, rest = _key_and_rest(text, "KEY=VALUE, as in map_name=8x8")
    return key, literal(rest.strip())


def method_setting(text: str) -> tuple[str, str, Any]:
    """Read `method.key=value`."""
    if (match := re.fullmatch(r"([\w-]+)\.(\w+)=(.*)", text, re.DOTALL)) is None:
        raise ArgumentTypeError(f"must be METHOD.KEY=VALUE, as in ppo.gamma=0.9, not {text!r}")
    return match[1], match[2], literal(match[3].strip())


def literal(text: str) -> Any:
    """Read a Python literal, a fraction, or true, false or none. All else is a string."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if re.fullmatch(r"[+-]?(\d+/\d+|nan|inf)", text, re.IGNORECASE):
        return number(text)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        if text[0] in "([{":
            raise ArgumentTypeError(
                f"{text} is not a Python literal. Close its brackets and quote its strings, and "
                f"put the whole in other quotes for the shell"
            ) from None
        return text


def _key_and_rest(text: str, form: str) -> tuple[str, str]:
    key, _, rest = text.partition("=")
    if not key.strip().isidentifier() or not rest.strip():
        raise ArgumentTypeError(f"must be {form}, not {text!r}")
    return key.strip(), rest


def _split(text: str) -> Iterator[str]:
    """Split at the commas that are outside brackets and quotes."""
    parts, depth = [""], 0
    for token in (match.group() for match in _TOKEN.finditer(text)):
        depth += (token in "([{") - (token in ")]}")
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    if not all(part.strip() for part in parts):
        raise ArgumentTypeError(f"{text!r} has an empty value. Put no space after a comma")
    return (part.strip() for part in parts)
