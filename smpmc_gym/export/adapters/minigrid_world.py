"""A MiniGrid world of stock objects as a small value, and what MiniGrid's `step` does to it.

Each object, in each of its states, is a *piece* with a letter of its own, and a grid is a string.
One lasting object serves a piece in all worlds. Two objects that are alike get different pieces
wherever code could tell them apart, and an object in two cells has the same piece in both.
"""

from __future__ import annotations

import copy
import functools
from collections import Counter
from collections.abc import Callable
from operator import itemgetter
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from minigrid.core.actions import Actions
from minigrid.core.constants import DIR_TO_VEC, OBJECT_TO_IDX
from minigrid.core.grid import Grid
from minigrid.core.world_object import Box, Door, Wall, WorldObj
from numpy.typing import NDArray

from smpmc_gym.export.adapters.base import Host
from smpmc_gym.export.adapters.minigrid_code import THINGS
from smpmc_gym.export.standins.tripwire import Tripwire

EMPTY_CODE = (OBJECT_TO_IDX["empty"], 0, 0)

_NOTHING, _WALL = "\0", "\1"
_OF_DOORS = ("is_open", "is_locked")
_FIELDS = frozenset({"type", "color", "contains", "init_pos", "cur_pos", *_OF_DOORS})
_PLAIN = frozenset({str, bool, int, type(None), np.str_, np.bool_})
_WALL_FIELDS = vars(Wall())
_AHEAD = [tuple(vector.tolist()) for vector in DIR_TO_VEC]
_LEFT, _RIGHT, _FORWARD, _PICKUP, _DROP, _TOGGLE = (
    int(Actions[name]) for name in ("left", "right", "forward", "pickup", "drop", "toggle")
)


class Scenery(NamedTuple):
    """What no step changes."""

    width: int
    height: int
    view_size: int
    sees_through_walls: bool
    mission: str


World: TypeAlias = tuple[str, int, int, int, str, str, Scenery]
"""The cells, the agent's x, y and direction, what it carries, and the doors once more."""
View: TypeAlias = tuple[str, int, Scenery]
"""The cells in the agent's window and then what it carries, and its direction."""


class Piece(NamedTuple):
    """An object in one state, with what MiniGrid's own methods say of it."""

    thing: Any = None
    fields: dict[str, object] = {}  # noqa: RUF012
    can_overlap: bool = True
    can_pickup: bool = False
    ending: str | None = None
    """Its type, if a step toward it ends the episode."""
    contents: str = _NOTHING


class Worlds:
    """Gives the pieces their letters as they occur, and knows the rules."""

    def __init__(self, host: Host, *, tells_twins_apart: bool) -> None:
        self.pieces = {_NOTHING: Piece()}
        self.met: dict[int, str] = {}
        """The piece of each object of the last world that was read, by its id."""
        self._host = host
        self._tells_twins_apart = tells_twins_apart
        self._letters: dict[object, str] = {}
        self._things: dict[object, WorldObj] = {}
        self._serials: dict[int, int] = {}
        """By the id of each lasting object, what tells it from its twins."""
        self._toggled: dict[tuple[str, str], str] = {}
        self._codes = np.array([EMPTY_CODE], np.uint8)
        self._opaque = {0: _NOTHING}
        self._visible: dict[str, NDArray[np.bool_]] = {}
        self._unread = Tripwire(host.give_up)
        self._letter(Wall(), 0, _NOTHING)

    def read(self, env: Any) -> World:
        """Return the world of an environment, or give up if it has more to it."""
        grid, twins = env.grid, Counter[object]()
        is_plain = type(grid) is Grid and len(vars(grid)) == 3 and type(grid.grid) is list
        if not is_plain or self._host.holds(grid) or type(env.mission) not in _PLAIN:
            self._host.give_up()
        self.met = {}
        cells = "".join([_NOTHING if t is None else self._read(t, twins) for t in grid.grid])
        carried = self._read(env.carrying, twins)
        if carried != _NOTHING and not self.pieces[carried].can_pickup:
            self._host.give_up()
        doors = "".join(sorted(p for p in set(cells) if type(self.pieces[p].thing) is Door))
        view = int(env.agent_view_size), bool(env.see_through_walls)
        scenery = Scenery(int(grid.width), int(grid.height), *view, env.mission)
        x, y = map(int, env.agent_pos)
        if int(env.agent_dir) not in range(4):
            self._host.give_up()
        return cells, x, y, int(env.agent_dir), carried, doors, scenery

    def is_lasting(self, value: object) -> bool:
        """Whether a value is the lasting object of some piece."""
        return id(value) in self._serials

    def show(self, letters: str) -> None:
        """Put the lasting objects of some pieces in those states."""
        for piece in map(self.pieces.__getitem__, letters):
            vars(piece.thing).update(piece.fields)

    def is_shown(self, world: World) -> bool:
        """Whether no code has written to the lasting objects of a world."""
        pieces = map(self.pieces.__getitem__, {*world[0], world[4]} - {_NOTHING})
        return all(vars(piece.thing) == piece.fields for piece in pieces)

    def step(self, world: World, action: int) -> tuple[World, tuple[str | None, str]]:
        """Return the world after an action, with the type of what ends it, and its doors."""
        cells, x, y, direction, carried, doors, scenery = world
        dx, dy = _AHEAD[direction]
        if not (0 <= x + dx < scenery.width and 0 <= y + dy < scenery.height):
            self._host.give_up()
        place = (y + dy) * scenery.width + x + dx
        ahead, ending = self.pieces[letter := cells[place]], None
        if action <= _RIGHT:
            direction = (direction + (-1 if action == _LEFT else 1)) % 4
        elif action == _FORWARD:
            ending = ahead.ending
            x, y = (x + dx, y + dy) if ahead.can_overlap else (x, y)
        elif action == _PICKUP and ahead.can_pickup and carried == _NOTHING:
            cells, carried = cells[:place] + _NOTHING + cells[place + 1 :], letter
        elif action == _DROP and letter == _NOTHING:
            cells, carried = cells[:place] + carried + cells[place + 1 :], _NOTHING
        elif action == _TOGGLE and type(ahead.thing) is Box:
            cells = cells[:place] + ahead.contents + cells[place + 1 :]
        elif action == _TOGGLE and type(ahead.thing) is Door:
            toggled = self._toggle(letter, carried)
            cells, doors = cells.replace(letter, toggled), doors.replace(letter, toggled)
        return (cells, x, y, direction, carried, doors, scenery), (ending, doors)

    def view(self, world: World) -> View:
        """Return all that the observation of a world depends on."""
        cells, x, y, direction, carried, _, scenery = world
        pick = window(scenery.width, scenery.height, scenery.view_size, x, y, direction)
        return "".join(pick(cells + carried + _WALL)), direction, scenery

    def observation(self, view: View) -> dict[str, Any]:
        """Return what `gen_obs` gives."""
        letters, direction, (_, _, size, sees_through, mission) = view
        image = self._codes.take(np.frombuffer(letters.encode("utf-32-le"), "<u4"), axis=0)
        image[size * size // 2 + size // 2] = image[-1]
        image = image[:-1].reshape(size, size, 3)
        if not sees_through:
            image = image * self._is_visible(letters[:-1].translate(self._opaque), size)
        return {"image": image, "direction": direction, "mission": mission}

    def _is_visible(self, walls: str, size: int) -> NDArray[np.bool_]:
        """Return the cells in view. MiniGrid itself says, once for each pattern of walls."""
        if walls not in self._visible:
            grid = Grid(size, size)
            grid.grid = [self.pieces[p].thing for row in range(size) for p in walls[row::size]]
            self._visible[walls] = grid.process_vis((size // 2, size - 1))[:, :, None]
        return self._visible[walls]

    def _toggle(self, door: str, carried: str) -> str:
        """Return the piece that a door turns into. Its own `toggle` says."""
        if (door, carried) not in self._toggled:
            piece = self.pieces[door]
            vars(changed := copy.copy(piece.thing)).update(piece.fields)
            changed.toggle(SimpleNamespace(carrying=self.pieces[carried].thing), None)
            serial = self._serials[id(piece.thing)]
            self._toggled[door, carried] = self._letter(changed, serial, piece.contents)
        return self._toggled[door, carried]

    def _read(self, thing: Any, twins: Counter[object]) -> str:
        """Return an object's piece. `twins` counts the objects of each sort so far."""
        if thing is None:
            return _NOTHING
        if type(thing) not in THINGS:
            self._host.give_up()
        fields = vars(thing)
        is_unplaced_wall = type(thing) is Wall and thing.cur_pos is None is thing.init_pos
        if is_unplaced_wall and fields == _WALL_FIELDS:
            return self.met.setdefault(id(thing), _WALL)
        if (letter := self.met.get(id(thing))) is None:
            self._check(thing, fields)
            self.met[id(thing)] = ""
            contents = self._read(thing.contains, twins)
            twins[sort := (type(thing), thing.type, thing.color)] += 1
            has_identity = type(thing) is Door or self._tells_twins_apart
            letter = self.met[id(thing)] = self._letter(thing, has_identity * twins[sort], contents)
        return letter or self._host.give_up()  # It is inside itself.

    def _check(self, thing: WorldObj, fields: dict[str, Any]) -> None:
        """Give up on an object that a piece cannot stand for."""
        plain = (fields.get(name) for name in ("type", "color", *_OF_DOORS))
        if not (_FIELDS.issuperset(fields) and _PLAIN.issuperset(map(type, plain))):
            self._host.give_up()
        if type(thing.contains) is Door or (self._tells_twins_apart and self._host.holds(thing)):
            self._host.give_up()

    def _letter(self, thing: WorldObj, serial: int, contents: str) -> str:
        identity = type(thing), thing.type, thing.color, contents, serial
        state = tuple([bool(vars(thing).get(name)) for name in _OF_DOORS])
        if (identity, state) not in self._letters:
            self._letters[identity, state] = letter = chr(len(self.pieces))
            fields = vars(thing) | dict.fromkeys(("init_pos", "cur_pos"), self._unread)
            fields["contains"] = self.pieces[contents].thing
            if identity not in self._things:
                vars(self._things.setdefault(identity, copy.copy(thing))).update(fields)
                self._serials[id(self._things[identity])] = serial
            ending = thing.type if thing.type in ("goal", "lava") else None
            abilities = bool(thing.can_overlap()), bool(thing.can_pickup())
            self.pieces[letter] = Piece(
                self._things[identity], fields, *abilities, ending, contents
            )
            self._codes = np.vstack([self._codes, np.array(thing.encode(), np.uint8)])
            self._opaque[ord(letter)] = _NOTHING if thing.see_behind() else _WALL
        return self._letters[identity, state]


@functools.lru_cache(maxsize=8192)
def window(
    width: int, height: int, size: int, x: int, y: int, direction: int
) -> Callable[[Any], tuple[Any, ...]]:
    """Return what picks the agent's view, and then what it carries, from a sequence.

    That has the cells of the grid, what the agent carries, and what lies outside the grid.
    """
    dx, dy = _AHEAD[direction]
    right, back = np.meshgrid(np.arange(size) - size // 2, np.arange(size), indexing="ij")
    ahead = size - 1 - back
    column, row = x + dx * ahead - dy * right, y + dy * ahead + dx * right
    is_inside = (column >= 0) & (column < width) & (row >= 0) & (row < height)
    return itemgetter(*np.where(is_inside, row * width + column, -1).ravel().tolist(), -2)
