"""One list that stands for a different list of a table in each row, as `P[state][action]` is."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from operator import is_
from typing import Any, NoReturn

from smpmc_gym.export.batch.columns.rows import Indices, RowsDisagree, current_run
from smpmc_gym.export.batch.columns.tables import join
from smpmc_gym.export.replay.script import halt
from smpmc_gym.export.standins.base import is_plain

_LONGEST = 64
_READERS = "__getitem__ __iter__ __len__ __contains__"
_WRITERS = (
    "__setitem__ __delitem__ __iadd__ __imul__ __reduce_ex__ "
    "append clear extend insert pop remove reverse sort"
)


class TableList(list[Any]):
    """Has the entries of the real lists as columns. Any use but reading parts the rows."""

    def __init__(self, lists: list[list[Any]], which: Indices) -> None:
        entries = list(map(tuple, lists))
        super().__init__(join(entries, which))
        self._which = which
        self._lists: list[Any] = [*lists, self]
        self._entries = [*chain.from_iterable(entries), *list.__iter__(self)]
        current_run().checks.append(self.check)

    def check(self) -> None:
        """Part the rows if one of the real lists, or this one, has changed."""
        now = list(chain.from_iterable(map(list.__iter__, self._lists)))
        if len(now) != len(self._entries) or not all(map(is_, now, self._entries)):
            self.part_rows()

    def part_rows(self, *_: object, **__: object) -> NoReturn:
        """Run the rows of each real list apart, with that list itself."""
        halt(RowsDisagree(self._which))


def are_records(values: list[Any]) -> bool:
    """Whether some values are short lists of what can never change."""
    return all(
        type(value) is list and len(value) <= _LONGEST and all(map(is_plain, value))
        for value in values
    )


def _reader(name: str) -> Callable[..., Any]:
    def read(self: TableList, *arguments: Any) -> Any:
        self.check()
        return getattr(list, name)(self, *arguments)

    return read


for _name in _READERS.split():
    setattr(TableList, _name, _reader(_name))
for _name in _WRITERS.split():
    setattr(TableList, _name, TableList.part_rows)
