"""Give a state exactly one choice for each of its actions, under every assignment of the holes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from smpmc_gym.formats.sketch.colors import ALWAYS, Cases, Color, merged, partition, product
from smpmc_gym.formats.sketch.queries import Query, RunStatus
from smpmc_gym.formats.sketch.system import STAY, UNLABELLED, Move, Moves, mixed
from smpmc_gym.formats.sketch.terms import Memo

Statuses = tuple[RunStatus, ...]
"""One for each property."""


class MenuChoice(NamedTuple):
    """What an action does under some assignments. A chain's choices have no action."""

    action: str | None
    color: Color
    step: Move
    statuses: Statuses


class Completer:
    """Settles what happens where commands overlap, and where none is enabled."""

    def __init__(self, path: Path, kind: str, queries: Sequence[Query]) -> None:
        self._path, self._kind = path, kind
        self._may_lack_actions = all(query.staying_is_worst for query in queries)
        self._stay = Move(STAY, (0.0,) * len(queries))
        self._partitions = Memo(partition)

    def choices(self, moves: Moves, statuses: Cases[Statuses]) -> list[MenuChoice]:
        """A deadlock stays for ever and pays nothing, as in Storm."""
        actions = list(self._of_chain(moves) if self._kind == "dtmc" else self._of_mdp(moves))
        if len(statuses) == 1 and RunStatus.OPEN in statuses[0][1]:
            return [MenuChoice(a, *case, statuses[0][1]) for a, cases in actions for case in cases]
        return [
            MenuChoice(action, color, *result)
            for action, cases in actions
            for color, result in merged(product(self._with_statuses, cases, statuses))
        ]

    def _with_statuses(self, step: Move, statuses: Statuses) -> tuple[Move, Statuses]:
        return step if RunStatus.OPEN in statuses else self._stay, statuses

    def _of_chain(self, moves: Moves) -> Iterator[tuple[None, Cases[Move]]]:
        """As in Storm, each command that is enabled has an equal chance."""
        cells = self._cells(tuple(case for cases in moves.values() for case in cases))
        yield None, merged((color, _mixture(steps or [self._stay])) for color, steps in cells)

    def _of_mdp(self, moves: Moves) -> Iterator[tuple[str, Cases[Move]]]:
        """Where a label has several commands, the action `label#2` takes the second, and so on."""
        offered = {name: cases for name, cases in moves.items() if cases}
        for name, cases in (offered or {UNLABELLED: ()}).items():
            cells = self._cells(cases)
            gaps = tuple((color, None) for color, steps in cells if not steps)
            lacking = self._lacking(name, gaps, moves) if gaps else ()
            for copy in range(max(1, *(len(steps) for _, steps in cells))):
                taken = [(color, steps[: copy + 1][-1]) for color, steps in cells if steps]
                if not copy:
                    yield name, merged((*taken, *lacking))
                elif self._kind == "pomdp" or not _repeats_first(copy, cells):
                    yield f"{name}#{copy + 1}", merged((*taken, *lacking))

    def _cells(self, cases: Cases[Move]) -> list[tuple[Color, list[Move]]]:
        cells = self._partitions[tuple(color for color, _ in cases)]
        return [(color, [cases[i][1] for i in holding]) for color, holding in cells]

    def _lacking(self, name: str, gaps: Cases[None], moves: Moves) -> Cases[Move]:
        """An action that a variant lacks stays, which must not be better than its real ones."""
        others: Cases[Sequence[Move]] = ((ALWAYS, ()),)
        if not self._may_lack_actions:
            others = tuple(self._cells(tuple(case for cases in moves.values() for case in cases)))
        fault = self._stay._replace(
            fault=f"{self._path}: the holes decide whether {name} can be taken. Add a command "
            f"that says what it does where its guard fails"
        )
        return product(lambda _, steps: fault if steps else self._stay, gaps, others)


def _repeats_first(copy: int, cells: list[tuple[Color, list[Move]]]) -> bool:
    return all(steps[: copy + 1][-1] == steps[0] for _, steps in cells if steps)


def _mixture(steps: Sequence[Move]) -> Move:
    if (count := len(steps)) == 1:
        return steps[0]
    branches = mixed((change, p / count) for step in steps for change, p in step.branches)
    rewards = tuple(sum(paid) / count for paid in zip(*(s.rewards for s in steps), strict=True))
    return Move(branches, rewards, next((step.fault for step in steps if step.fault), None))
