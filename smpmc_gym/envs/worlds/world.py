"""What the worlds share: an agent that moves on a grid of cells."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeAlias

import gymnasium as gym

from smpmc_gym.envs.family import EnvFamily
from smpmc_gym.envs.staged import MISSION_ADVICE, MissionLike
from smpmc_gym.envs.worlds.drawing import Tile, as_pixels, as_text

Cell: TypeAlias = tuple[int, int]
"""x and y, counted from 1 at the bottom left."""

_MOVES = ((-1, 0), (0, -1), (1, 0), (0, 1))


class World(gym.Env[Any, Any], ABC):
    """An episode pays 1 when it ends in success, so its return is the chance of success.

    The actions go counterclockwise: `action + 1` is a turn to the left.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012
    action_names = ("LEFT", "DOWN", "RIGHT", "UP")

    def __init__(self, width: int, height: int, render_mode: str | None) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(
                f'render_mode must be "ansi", "rgb_array" or None, not {render_mode!r}.'
            )
        self.width, self.height = width, height
        self.render_mode = render_mode
        self.action_space = gym.spaces.Discrete(len(_MOVES))
        self.position: Cell = (1, 1)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._begin()
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        success = self._act(self._checked(action))
        return self._observe(), float(bool(success)), success is not None, False, {}

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        columns = range(1, self.width + 1)
        rows = [[self._tile((x, y)) for x in columns] for y in range(self.height, 0, -1)]
        draw = as_text if self.render_mode == "ansi" else as_pixels
        return draw(rows, self._row_and_column(self.position))

    def _checked(self, action: Any) -> int:
        if action not in range(len(_MOVES)):
            names = ", ".join(f"{index} {name}" for index, name in enumerate(self.action_names))
            raise ValueError(f"{action!r} is no action. The actions: {names}.")
        return int(action)

    def _begin(self) -> None:
        """Put the world in the state in which an episode starts."""
        self.position = (1, 1)

    def _act(self, action: int) -> bool | None:
        """Take a step. Return whether the episode succeeded, or None while it goes on.

        A world has either this or a `step` of its own.
        """
        raise NotImplementedError

    @abstractmethod
    def _observe(self) -> Any: ...

    @abstractmethod
    def _tile(self, cell: Cell) -> Tile: ...

    def _ahead(self, direction: int) -> Cell:
        """Return the cell next to the agent's, even if it is off the grid."""
        right, up = _MOVES[direction % len(_MOVES)]
        return self.position[0] + right, self.position[1] + up

    def _neighbor(self, direction: int) -> Cell:
        """Return the cell next to the agent's, or its own at the edge of the grid."""
        x, y = self._ahead(direction)
        return (x, y) if 1 <= x <= self.width and 1 <= y <= self.height else self.position

    def _slipped(self, action: int, slip: float, turns: tuple[int, ...]) -> int:
        """Return the direction taken: with probability `slip`, after one of `turns` to the left."""
        if slip and self.np_random.random() < slip:
            return action + turns[self.np_random.integers(len(turns))]
        return action

    def _row_and_column(self, cell: Cell) -> tuple[int, int]:
        return self.height - cell[1], cell[0] - 1


def world_family(name: str, layouts: Mapping[str, Any], /, **kwargs: Any) -> EnvFamily:
    """Return the family that varies a world's layout, and whatever the user varies beside it."""
    vary = kwargs.pop("vary", None) or {}
    if not isinstance(vary, Mapping):
        raise TypeError(
            f'vary must map names to options, as in {{"slip": [0, 0.1]}}, not {vary!r}.'
        )
    if not isinstance(kwargs.get("mission"), MissionLike | None):
        raise TypeError(MISSION_ADVICE)
    family = EnvFamily(f"smpmc/{name}-v0", vary={**layouts, **vary}, **kwargs)
    family[0].make().close()  # A wrong argument is reported by the call that gave it.
    return family
