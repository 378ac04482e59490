"""One episode as a GIF."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from smpmc_gym.envs.record import Variant
from smpmc_gym.envs.staged import Staged
from smpmc_gym.envs.worlds.drawing import floor_pixels, with_agent
from smpmc_gym.envs.worlds.gridworld import Gridworld
from smpmc_gym.evaluation.agents import Actor, global_generators_kept
from smpmc_gym.evaluation.episodes import moves, play_seeded
from smpmc_gym.evaluation.rollouts import begin_episode
from smpmc_gym.pictures.canvas import INK, label
from smpmc_gym.pictures.scene import NoPicture, agent_place, is_minigrid, read_scene
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.output import PathLike, as_path, write_bytes

_SIDE = 360
_CAPTION_HEIGHT = 48
_STEP_MILLISECONDS, _LEAST_MILLISECONDS, _MOST_MILLISECONDS = 350, 40, 20_000
"""A step, the quickest step, and a whole episode: a long one is played faster."""
_LAST_MILLISECONDS = 2000


@dataclass(frozen=True)
class Animation:
    """A GIF that a notebook plays."""

    gif: bytes = field(repr=False)
    steps: int

    def save(self, path: PathLike) -> None:
        """Write the GIF to a file."""
        if as_path(path).suffix.lower() != ".gif":
            raise ValueError(f"An animation is a GIF, so path must end in .gif: {path}")
        write_bytes(path, self.gif)

    def _repr_html_(self) -> str:
        data = base64.b64encode(self.gif).decode()
        return f'<img src="data:image/gif;base64,{data}" alt="An episode of {self.steps} steps">'


def film(policy: Policy, variant: Variant, seed: int, max_steps: int) -> Animation:
    """Play one episode, and return it with a caption under each frame."""
    with _no_screen(), global_generators_kept():
        play = partial(_frames, policy, seed, max_steps)
        frames = play_seeded(variant.make, np.random.default_rng(seed), play)
    pace = min(max(_MOST_MILLISECONDS // len(frames), _LEAST_MILLISECONDS), _STEP_MILLISECONDS)
    durations = [pace] * (len(frames) - 1) + [_LAST_MILLISECONDS]
    buffer = io.BytesIO()
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    return Animation(buffer.getvalue(), len(frames) - 1)


def _frames(policy: Policy, seed: int, max_steps: int, env: gym.Env) -> list[Image.Image]:
    start, camera = begin_episode(env, seed), _Camera(env)
    frames, total = [_frame(camera.pixels(), "start")], 0.0
    for move in islice(moves(env, Actor(policy), start), max_steps):
        total += move.reward
        name = policy.interface.action_names[policy.interface.action_index(move.action)]
        ending = ", ended" if move.ends else ", cut off" if len(frames) == max_steps else ""
        ending += ", contact" if move.info.get("contact") is True else ""
        stage = f", stage {move.observation['stage']}" if isinstance(env, Staged) else ""
        lines = f"step {len(frames)}: {label(name, 18)}{stage}\nreturn {total:.4g}{ending}"
        frames.append(_frame(camera.pixels(), lines))
    return frames


@contextmanager
def _no_screen() -> Iterator[None]:
    """Pygame looks for a screen and a sound card even to draw pixels, and complains of none."""
    unset = [name for name in ("SDL_VIDEODRIVER", "SDL_AUDIODRIVER") if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "dummy"))
    try:
        yield
    finally:
        for name in unset:
            os.environ.pop(name, None)


def _frame(pixels: np.ndarray, caption: str) -> Image.Image:
    scene = Image.fromarray(pixels)
    zoom = max(1, round(_SIDE / max(scene.size)))
    scene = scene.resize((scene.width * zoom, scene.height * zoom), Image.Resampling.NEAREST)
    scene.thumbnail((2 * _SIDE, 2 * _SIDE))
    frame = Image.new("RGB", (max(scene.width, _SIDE), scene.height + _CAPTION_HEIGHT), "white")
    frame.paste(scene, ((frame.width - scene.width) // 2, 0))
    corner = ((frame.width - max(scene.width, _SIDE - 100)) // 2 + 2, scene.height + 6)
    ImageDraw.Draw(frame).text(corner, caption, INK, ImageFont.load_default(14))
    return frame


class _Camera:
    """Draws a known grid itself, which needs no graphics library. Else the environment does."""

    def __init__(self, env: gym.Env) -> None:
        self._env, self._side = env, 0
        self._floor: np.ndarray | None = None

    def pixels(self) -> np.ndarray:
        """Return the environment as it is now."""
        env = self._env
        if is_minigrid(env) or (place := agent_place(env)) is None:
            return _rendered(env)
        if self._floor is None or not isinstance(env.unwrapped, Gridworld):  # That never changes.
            tiles = scene.tiles if (scene := read_scene(env)) else []
            self._side = min(max((2 * _SIDE - 1) // max(len(tiles), len(tiles[0])), 1), 32)
            self._floor = floor_pixels(tiles, self._side)
        return with_agent(self._floor, place, self._side)


def _rendered(env: gym.Env) -> np.ndarray:
    core = env.unwrapped
    if "rgb_array" not in core.metadata.get("render_modes", ()):
        raise NoPicture(f'To be filmed, {type(core).__name__} needs the render mode "rgb_array".')
    core.render_mode = "rgb_array"
    try:
        return np.asarray(core.render(), np.uint8)
    except gym.error.DependencyNotInstalled as error:
        raise NoPicture(f"{type(core).__name__} cannot draw itself: {error}") from None
