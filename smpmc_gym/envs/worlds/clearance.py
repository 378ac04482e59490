"""How much room a round body has on a grid.

The *clearance* of a pixel is the least distance from any point of it to any point of an obstacle,
so it is 0 beside one. A body whose centre lies anywhere in a pixel fits if its radius is no larger.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Collection

import numpy as np

from smpmc_gym.model.mdp import Bools, Floats

Place = tuple[int, int]
"""A row and a column."""


def clearance(obstacles: Bools, reach: float) -> Floats:
    """Return the clearance of each pixel, in pixels, but at most `reach`.

    The distance is found along each row first, and then over the rows within reach.
    """
    columns = np.arange(obstacles.shape[1])
    before = np.maximum.accumulate(np.where(obstacles, columns, -np.inf), axis=1)
    after = np.minimum.accumulate(np.where(obstacles, columns, np.inf)[:, ::-1], axis=1)[:, ::-1]
    along = np.maximum(np.minimum(columns - before, after - columns) - 1, 0) ** 2
    squares = along.copy()
    for shift in range(1, min(math.ceil(reach) + 1, len(obstacles))):
        across = (shift - 1) ** 2
        np.minimum(squares[shift:], along[:-shift] + across, out=squares[shift:])
        np.minimum(squares[:-shift], along[shift:] + across, out=squares[:-shift])
    return np.minimum(np.sqrt(squares), reach)


def narrowest(room: Floats, start: Place, goals: Collection[Place]) -> Place | None:
    """Return the cell with the least room on the widest way to a goal, or None if there is no way.

    A cell whose room is negative is a wall. The search always enters the widest cell that it can.
    Of equally narrow cells it gives the last, since a way may brush a wall before it needs to.
    """
    waiting, tightest = [(-room[start], start)], {start: start}
    while waiting:
        place = heapq.heappop(waiting)[1]
        if place in goals:
            return tightest[place]
        for side in sides_of(place):
            is_on_grid = 0 <= side[0] < room.shape[0] and 0 <= side[1] < room.shape[1]
            if is_on_grid and side not in tightest and room[side] >= 0:
                tightest[side] = side if room[side] <= room[tightest[place]] else tightest[place]
                heapq.heappush(waiting, (-room[side], side))
    return None


def sides_of(place: Place) -> set[Place]:
    """Return the four places beside one, on the grid or off it."""
    row, column = place
    return {(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)}
