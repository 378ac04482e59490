"""Read the text of a formula. It is parsed and never run."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection
from typing import NamedTuple, NoReturn

PREFIXES = ("!", "X", "F", "G")
_STRENGTH = {"->": 1, "|": 2, "&": 3, "U": 4}
_GROUP_TO_THE_RIGHT = ("->", "U")
_TOKEN = re.compile(r"->|&&|\|\||\w+|\S")
_RESPELLINGS = {"&&": "&", "and": "&", "||": "|", "or": "|", "~": "!", "not": "!"}
_SHOWN = 60


class Subformula(NamedTuple):
    """An operator with its operands, or a label, which has none."""

    word: str
    operands: tuple[Subformula, ...] = ()


def is_operator(word: str) -> bool:
    """Return whether a word has a meaning of its own, so that it can name no label."""
    return word in PREFIXES or word in _STRENGTH


def parse(text: str, labels: Collection[str]) -> Subformula:
    """Return the formula of a text. A mistake is a `ValueError` that points at its place."""
    parser = _Parser(text, labels)
    formula = parser.formula()
    if parser.word == ")":
        parser.refuse("This ) closes nothing")
    if parser.word:
        parser.expected("&, |, U or ->")
    return formula


class _Parser:
    """Goes through the words of a text. After the last, `word` is empty."""

    def __init__(self, text: str, labels: Collection[str]) -> None:
        self._text, self._labels = text, labels
        self._tokens = _TOKEN.finditer(text)
        self.word, self._place = "", 0
        self._take()

    def formula(self, weakest: int = 1) -> Subformula:
        """Read on for as long as the operators bind at least so strongly."""
        left = self._operand()
        while (strength := _STRENGTH.get(self.word, 0)) >= weakest:
            word = self._take()
            right = self.formula(strength + (word not in _GROUP_TO_THE_RIGHT))
            left = Subformula(word, (left, right))
        return left

    def _operand(self) -> Subformula:
        if self.word in PREFIXES:
            return Subformula(self._take(), (self._operand(),))
        if self.word in self._labels:
            return Subformula(self._take())
        if self.word.isidentifier() and not is_operator(self.word):
            self.refuse(f"There is no label {self.word}. {self._advice_on_label()}")
        if self.word != "(":
            self.expected("a label, F, G, X, ! or (")
        return self._bracketed()

    def _bracketed(self) -> Subformula:
        opened = self._place
        self._take()
        inside = self.formula()
        if not self.word:
            self._place = opened
            self.refuse("This ( is never closed")
        if self.word != ")":
            self.expected("&, |, U, -> or )")
        self._take()
        return inside

    def _take(self) -> str:
        taken, token = self.word, next(self._tokens, None)
        self.word = token.group() if token else ""
        self._place = token.start() if token else len(self._text.rstrip())
        return taken

    def _advice_on_label(self) -> str:
        word, known = self.word, ", ".join(self._labels) or "none"
        rest = word.lstrip("XFG")
        if word in _RESPELLINGS:
            return f"Write {_RESPELLINGS[word]}"
        if not rest or rest in self._labels:
            return f"Write {' '.join([*word.removesuffix(rest), rest]).strip()}, with spaces"
        if close := difflib.get_close_matches(word, self._labels, n=1):
            return f"Did you mean {close[0]}? The labels: {known}"
        return f"Pass it, as {word}=lambda step: ... The labels: {known}"

    def expected(self, what: str) -> NoReturn:
        """Refuse the word that stands where another must."""
        if self.word in _RESPELLINGS:
            self.refuse(f"Write {_RESPELLINGS[self.word]} for {self.word}")
        found = f"not {self.word!r}" if self.word else "but the formula ends"
        self.refuse(f"Here must come {what}, {found}")

    def refuse(self, reason: str) -> NoReturn:
        """Raise an error that shows the line of the text, with a mark under the place."""
        before = self._text[: self._place].rpartition("\n")[2]
        after = self._text[self._place :].partition("\n")[0]
        number = self._text.count("\n", 0, self._place) + 1
        line = f"line {number}, " if "\n" in self._text else ""
        shown = re.sub(r"\s", " ", before[-_SHOWN:] + after[:_SHOWN])
        raise ValueError(
            f"The mission has a mistake at {line}column {len(before) + 1}. {reason}.\n"
            f"  {shown}\n  {' ' * len(before[-_SHOWN:])}^"
        )
