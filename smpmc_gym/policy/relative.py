"""Find the like features of an observation, whose differences `features="relative"` adds."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace

from smpmc_gym.policy.features import Feature
from smpmc_gym.policy.spaces import Entry

MOST_DIFFERENCES = 300


def differences(columns: Sequence[Feature], entries: Sequence[Entry]) -> list[Feature]:
    """Return the difference of each two numbers that are alike. Categories are no numbers.

    Two are alike if their names end in the same word, as `agent_0` and `target_0` or `x` and
    `goal_x` do. Of those that have no such partner, two are alike if they span the same range.
    """
    numbers = [c for c in columns if c.categories is None and entries[c.entry].kind is not str]
    by_name = _groups(numbers, lambda c: (entries[c.entry].kind, _last_word(c.name)))
    alone = [group[0] for group in by_name if len(group) == 1]
    groups = [*by_name, *_groups(alone, lambda c: _span(c, entries[c.entry]))]
    if (count := sum(len(g) * (len(g) - 1) // 2 for g in groups)) > MOST_DIFFERENCES:
        raise ValueError(
            f'features="relative" would add {count:,} differences, and at most {MOST_DIFFERENCES} '
            f"are of use. Pass a function that gives those that matter."
        )
    pairs = (pair for group in groups for pair in itertools.combinations(group, 2))
    found = (replace(a, name=f"{a.name} - {b.name}", minus=b, alias=None) for a, b in pairs)
    taken = {column.name for column in columns}
    return [feature for feature in found if feature.name not in taken]


def _groups(columns: Iterable[Feature], key: Callable[[Feature], Hashable]) -> list[list[Feature]]:
    groups = defaultdict(list)
    for column in columns:
        groups[key(column)].append(column)
    return list(groups.values())


def _last_word(name: str) -> str:
    return name.replace(" ", "_").rpartition("_")[2].lower()


def _span(column: Feature, entry: Entry) -> Hashable:
    if column.modulus is not None:
        return int, 0, column.modulus - 1
    if entry.kind is float:
        return float, entry.low, entry.high
    return int, *((end - column.offset) // column.divisor for end in (entry.low, entry.high))
