"""Find the states of a sketch, for all assignments of its holes at once.

A choice is stored as changes to the state, so many states share one *menu* of choices. Only a new
menu takes any thought: for the rest, exploring is a few dictionary lookups for each state.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count, islice

from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.choices import Completer, MenuChoice
from smpmc_gym.formats.sketch.colors import ALWAYS, Color, intersection, options_of
from smpmc_gym.formats.sketch.polling import poll
from smpmc_gym.formats.sketch.queries import Query, RunStatus
from smpmc_gym.formats.sketch.system import System
from smpmc_gym.formats.sketch.terms import Memo, StateTable, applied

_STATES_PER_ROUND = 2048
_MOST_WORK_ON_FAULTS = 500_000
_FIX_OF_RANGE = " If that is meant, widen it, or pass widen_ranges=True (--widen-ranges)."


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
        self._completer = Completer(system.path, system.kind, queries)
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
        targets = [s + change for s, m in zip(states, menus, strict=True) for change in changes[m]]
        space.menu_of_state += menus
        space.successors += map(self._numbers.__getitem__, targets)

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
        return self._add(self._completer.choices(moves, statuses))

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
    """A path that mixes the options of a hole is in no member, so a fault on it does no harm."""
    faults = [next((c.step.fault for c in menu if c.step.fault), None) for menu in space.menus]
    if not any(faults):
        return
    successors = iter(space.successors)
    targets = [dict(zip(space.changes[m], successors, strict=False)) for m in space.menu_of_state]
    faulty = [state for state, menu in enumerate(space.menu_of_state) if faults[menu]]
    ahead = _leading_to(faulty, targets)
    seen: dict[int, list[Color]] = defaultdict(list)
    queue, work = deque(space.starts), 0
    while queue and work < _MOST_WORK_ON_FAULTS + len(space.successors):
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
    for source, successors in enumerate(targets):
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
