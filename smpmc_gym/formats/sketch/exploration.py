"""Find the states of a sketch, for all assignments of its holes at once.

Under each assignment, a state gets exactly one choice for each of its actions. A choice is stored
as changes to the state, so many states share one *menu* of choices. Only a new menu takes any
thought: for the rest, exploring is a few dictionary lookups for each state.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

from smpmc_gym._deadline import poll, polled
from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.colors import (
    ALWAYS,
    Cases,
    Color,
    intersection,
    merged,
    options_of,
    partition,
    product,
)
from smpmc_gym.formats.sketch.queries import Query, RunStatus
from smpmc_gym.formats.sketch.system import STAY, UNLABELLED, CompiledMove, Moves, System, mixed
from smpmc_gym.formats.sketch.terms import Memo, StateTable, applied

Statuses = tuple[RunStatus, ...]
"""One for each property."""
_STATES_PER_ROUND, _TARGETS_PER_POLL = 2048, 100_000
_MOST_WORK_ON_FAULTS = 500_000
_FIX_OF_RANGE = " If that is meant, widen it, or pass widen_ranges=True (--widen-ranges)."


class MenuChoice(NamedTuple):
    """What an action does under some assignments. A chain's choices have no action."""

    action: str | None
    color: Color
    step: CompiledMove
    statuses: Statuses


class _MenuWriter:
    """Lists a state's choices, also where commands overlap, and where none is enabled."""

    def __init__(self, path: Path, kind: str, queries: Sequence[Query]) -> None:
        self._path, self._kind = path, kind
        self._may_lack_actions = all(query.staying_is_worst for query in queries)
        self._stay = CompiledMove(STAY, (0.0,) * len(queries))
        self._partitions = Memo(partition)

    def choices(self, moves: Moves, statuses: Cases[Statuses]) -> list[MenuChoice]:
        """Return the menu. A deadlock stays for ever and pays nothing, as in Storm."""
        actions = list(self._of_chain(moves) if self._kind == "dtmc" else self._of_mdp(moves))
        if len(statuses) == 1 and RunStatus.OPEN in statuses[0][1]:
            return [MenuChoice(a, *case, statuses[0][1]) for a, cases in actions for case in cases]
        return [
            MenuChoice(action, color, *result)
            for action, cases in actions
            for color, result in merged(product(self._with_statuses, cases, statuses))
        ]

    def _with_statuses(
        self, step: CompiledMove, statuses: Statuses
    ) -> tuple[CompiledMove, Statuses]:
        return step if RunStatus.OPEN in statuses else self._stay, statuses

    def _of_chain(self, moves: Moves) -> Iterator[tuple[None, Cases[CompiledMove]]]:
        """Yield a chain's one choice. As in Storm, each enabled command has an equal chance."""
        cells = self._cells(tuple(case for cases in moves.values() for case in cases))
        yield None, merged((color, _mixture(steps or [self._stay])) for color, steps in cells)

    def _of_mdp(self, moves: Moves) -> Iterator[tuple[str, Cases[CompiledMove]]]:
        """Yield each action. Of a label's several commands, `label#2` takes the second."""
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

    def _cells(self, cases: Cases[CompiledMove]) -> list[tuple[Color, list[CompiledMove]]]:
        cells = self._partitions[tuple(color for color, _ in cases)]
        return [(color, [cases[i][1] for i in holding]) for color, holding in cells]

    def _lacking(self, name: str, gaps: Cases[None], moves: Moves) -> Cases[CompiledMove]:
        """Return what an action does in the variants that lack it.

        It stays, which is a fault where staying could be better than the real actions.
        """
        others: Cases[Sequence[CompiledMove]] = ((ALWAYS, ()),)
        if not self._may_lack_actions:
            others = tuple(self._cells(tuple(case for cases in moves.values() for case in cases)))
        fault = self._stay._replace(
            fault=f"{self._path}: the holes decide whether {name} can be taken. Add a command "
            f"that says what it does where its guard fails"
        )
        return product(lambda _, steps: fault if steps else self._stay, gaps, others)


def _repeats_first(copy: int, cells: list[tuple[Color, list[CompiledMove]]]) -> bool:
    return all(steps[: copy + 1][-1] == steps[0] for _, steps in cells if steps)


def _mixture(steps: Sequence[CompiledMove]) -> CompiledMove:
    if (count := len(steps)) == 1:
        return steps[0]
    branches = mixed((change, p / count) for step in steps for change, p in step.branches)
    rewards = tuple(sum(paid) / count for paid in zip(*(s.rewards for s in steps), strict=True))
    return CompiledMove(branches, rewards, next((step.fault for step in steps if step.fault), None))


@dataclass
class StateSpace:
    """The states in the order found. A run is not followed once all properties are decided."""

    states: list[int] = field(default_factory=list)
    menu_of_state: list[int] = field(default_factory=list)
    menus: list[list[MenuChoice]] = field(default_factory=list)
    changes: list[list[int]] = field(default_factory=list)
    """For each menu, the distinct changes that its choices make."""
    successors: list[int] = field(default_factory=list)
    """For each state in turn, the number of the state that each change of its menu leads to."""
    starts: list[tuple[Color, int]] = field(default_factory=list)


def explore(system: System, queries: Sequence[Query]) -> StateSpace:
    """Return the state space. Raises `SketchError` if a member of the family can meet a fault."""
    space = _Explorer(system, queries).run()
    _check_faults(space, system)
    return space


class _Explorer:
    def __init__(self, system: System, queries: Sequence[Query]) -> None:
        self._system, self._space = system, StateSpace()
        self._writer = _MenuWriter(system.path, system.kind, queries)
        statuses = applied(lambda *each: each, [query.status for query in queries])
        self._statuses = StateTable(statuses.cases, statuses.reads)
        # As in Storm, a state of a single POMDP offers its actions even where the run is over.
        self._always_offers = system.kind == "pomdp" and not system.holes
        self._all_open = (RunStatus.OPEN,) * len(queries)
        self._ordinary, self._finishing = Memo(self._ordinary_menu), Memo(self._finishing_menu)
        self._numbers: dict[int, int] = defaultdict(count().__next__)

    def run(self) -> StateSpace:
        space, numbers = self._space, self._numbers
        space.starts = [(color, numbers[state]) for color, state in self._system.initial.cases(0)]
        while (done := len(space.menu_of_state)) < len(numbers):
            poll()
            new = list(islice(reversed(numbers), len(numbers) - len(space.states)))
            space.states += reversed(new)
            self._expand(space.states[done : done + _STATES_PER_ROUND])
        return space

    def _expand(self, states: list[int]) -> None:
        space, changes = self._space, self._space.changes
        menus = self._menus(states)
        targets = (s + change for s, m in zip(states, menus, strict=True) for change in changes[m])
        space.menu_of_state += menus
        while some := list(islice(targets, _TARGETS_PER_POLL)):
            poll()
            space.successors += map(self._numbers.__getitem__, some)

    def _menus(self, states: list[int]) -> list[int]:
        unfinished = self._system.unfinished
        if max(states) & unfinished:  # Those bits are the highest.
            others = iter(self._ordinary_menus([s for s in states if not s & unfinished]))
            return [
                self._finishing[s & unfinished] if s & unfinished else next(others) for s in states
            ]
        return self._ordinary_menus(states)

    def _ordinary_menus(self, states: list[int]) -> list[int]:
        keys = zip(self._system.situations(states), self._statuses.numbers(states), strict=True)
        return list(map(self._ordinary.__getitem__, keys))

    def _ordinary_menu(self, key: tuple[int, int]) -> int:
        statuses = self._statuses.values[key[1]]
        offers = self._always_offers or any(RunStatus.OPEN in each for _, each in statuses)
        moves = self._system.moves(key[0]) if offers else {}
        return self._add(self._writer.choices(moves, statuses))

    def _finishing_menu(self, bits: int) -> int:
        return self._add(
            [MenuChoice(None, *case, self._all_open) for case in self._system.finish(bits)]
        )

    def _add(self, menu: list[MenuChoice]) -> int:
        poll()
        self._space.menus.append(menu)
        self._space.changes.append(list({c: None for one in menu for c, _ in one.step.branches}))
        return len(self._space.menus) - 1


def _check_faults(space: StateSpace, system: System) -> None:
    """Raise `SketchError` if a member of the family can reach a faulty step.

    A path that mixes the options of a hole is in no member, so a fault on it does no harm.
    """
    faults = [next((c.step.fault for c in menu if c.step.fault), None) for menu in space.menus]
    if not any(faults):
        return
    successors, menus = iter(space.successors), polled(space.menu_of_state)
    targets = [dict(zip(space.changes[m], successors, strict=False)) for m in menus]
    faulty = [state for state, menu in enumerate(space.menu_of_state) if faults[menu]]
    ahead = _leading_to(faulty, targets)
    seen: dict[int, list[Color]] = defaultdict(list)
    queue, work = deque(space.starts), 0
    while queue and work < _MOST_WORK_ON_FAULTS + len(space.successors):
        poll()
        color, state = queue.popleft()
        work += 1 + len(seen[state])
        if state not in ahead or any(intersection(color, old) == color for old in seen[state]):
            continue
        seen[state].append(color)
        for choice in space.menus[space.menu_of_state[state]]:
            if (both := intersection(color, choice.color)) is None:
                continue
            if choice.step.fault:
                raise _error(choice.step.fault, space.states[state], both, system)
            queue += [(both, targets[state][change]) for change, _ in choice.step.branches]
    if queue:
        fault = faults[space.menu_of_state[faulty[0]]]
        raise _error(
            f"{fault}, unless no member gets there", space.states[faulty[0]], ALWAYS, system
        )


def _leading_to(states: list[int], targets: list[dict[int, int]]) -> set[int]:
    sources = defaultdict(list)
    for source, successors in polled(enumerate(targets)):
        for target in successors.values():
            sources[target].append(source)
    found, waiting = set(states), list(states)
    while waiting:
        new = set(sources[waiting.pop()]) - found
        found |= new
        waiting += new
    return found


def _error(fault: str, state: int, color: Color, system: System) -> SketchError:
    holes = [(system.holes[literal[0]], options_of(literal)[0]) for literal in color]
    member = ", ".join(f"{hole.name}={hole.options[option]}" for hole, option in holes[:20])
    given = f", with {member}{', ...' * (len(holes) > 20)}" if holes else ""
    fix = _FIX_OF_RANGE if " leaves its range " in fault else ""
    return SketchError(f"{fault}. That is in the state {system.describe(state)}{given}.{fix}")
