"""Split a file into tokens, and hand them to the parsers one by one."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, NoReturn, TypeVar

from smpmc_gym._deadline import poll
from smpmc_gym.errors import SketchError

T = TypeVar("T")

NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
NUMBER = re.compile(r"(?:[0-9]*\.[0-9]+|[0-9]+)(?:[eE][-+]?[0-9]{1,3})?")
_TOKEN = re.compile(rf'{NAME.pattern}|\.\.|{NUMBER.pattern}|//.*|"[^"]*"|<=>|[<>!]=|[-=]>|\S')
_END = ""


class Mistake(Exception):
    """Something wrong in a sketch, found by code that does not know the line."""


class Place(NamedTuple):
    """A line of a file."""

    path: Path
    line: int

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}"

    def fail(self, problem: str) -> NoReturn:
        raise SketchError(f"{self}: {problem}") from None

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report a `Mistake` inside the block as an error on this line."""
        poll()
        try:
            yield
        except Mistake as mistake:
            self.fail(str(mistake))


class Tokens:
    """A cursor over the tokens of a file. `next` is the token under it, and "" at the end."""

    def __init__(self, text: str, path: Path) -> None:
        self._path, self._position = path, 0
        self._tokens: list[str] = []
        self._lines: list[int] = []
        for number, line in enumerate(text.split("\n"), start=1):
            poll()
            found = _TOKEN.findall(line)
            if found and found[-1].startswith("//"):
                found.pop()
            self._tokens += found
            self._lines += [number] * len(found)
        self._tokens.append(_END)
        self._lines.append(self._lines[-1] if self._lines else 1)
        self.next = self._tokens[0]

    @property
    def place(self) -> Place:
        return Place(self._path, self._lines[self._position])

    def peek(self, ahead: int) -> str:
        return self._tokens[min(self._position + ahead, len(self._tokens) - 1)]

    def take(self) -> str:
        token = self.next
        if token != _END:
            self._position += 1
            self.next = self._tokens[self._position]
        return token

    def accept(self, *options: str) -> str | None:
        """Take the next token if it is one of these."""
        return self.take() if self.next in options else None

    def expect(self, *sequence: str) -> None:
        for token in sequence:
            if self.next != token:
                self.unexpected(repr(token))
            self.take()

    def name(self) -> str:
        return self.take() if NAME.fullmatch(self.next) else self.unexpected("a name")

    def quoted(self) -> str:
        """Take a name in quotes, and return it without them."""
        return self.take()[1:-1] if is_quoted(self.next) else self.unexpected('a "name" in quotes')

    def separated(self, separator: str, parse: Callable[[], T]) -> tuple[T, ...]:
        """Parse one or more items with a separator between them."""
        items = [parse()]
        while self.accept(separator):
            items.append(parse())
        return tuple(items)

    def with_text(self, parse: Callable[[], T]) -> tuple[T, str]:
        """Return what `parse` returns, and the tokens that it took."""
        first = self._position
        return parse(), "".join(self._tokens[first : self._position])

    def unexpected(self, wanted: str) -> NoReturn:
        found = "the end of the file" if self.next == _END else repr(self.next[:40])
        after = f" after {self._tokens[self._position - 1][:40]!r}" if self._position else ""
        self.place.fail(f"expected {wanted}{after}, and found {found}.")


def is_quoted(token: str) -> bool:
    return len(token) > 1 and token[0] == '"'
