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
from smpmc_gym.envs.worlds.drawing import as_pixels
from smpmc_gym.evaluation.agents import Actor, global_generators_kept
from smpmc_gym.evaluation.episodes import moves, play_seeded
from smpmc_gym.pictures.canvas import INK, label
from smpmc_gym.pictures.scene import NoPicture, is_minigrid, read_scene
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.output import PathLike, as_path, write_bytes

_SIDE = 360
_CAPTION_HEIGHT = 48
_STEP_MILLISECONDS = 350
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
    durations = [_STEP_MILLISECONDS] * (len(frames) - 1) + [_LAST_MILLISECONDS]
    buffer = io.BytesIO()
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    return Animation(buffer.getvalue(), len(frames) - 1)


def _frames(policy: Policy, seed: int, max_steps: int, env: gym.Env) -> list[Image.Image]:
    start = env.reset(seed=seed)
    frames, total = [_frame(env, "start")], 0.0
    for move in islice(moves(env, Actor(policy), start), max_steps):
        total += move.reward
        name = policy.interface.action_names[policy.interface.action_index(move.action)]
        ending = ", ended" if move.ends else ", cut off" if len(frames) == max_steps else ""
        lines = f"step {len(frames)}: {label(name, 18)}\nreturn {total:.4g}{ending}"
        frames.append(_frame(env, lines))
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


def _frame(env: gym.Env, caption: str) -> Image.Image:
    scene = Image.fromarray(_pixels(env))
    zoom = max(1, round(_SIDE / max(scene.size)))
    scene = scene.resize((scene.width * zoom, scene.height * zoom), Image.Resampling.NEAREST)
    scene.thumbnail((2 * _SIDE, 2 * _SIDE))
    frame = Image.new("RGB", (max(scene.width, _SIDE), scene.height + _CAPTION_HEIGHT), "white")
    frame.paste(scene, ((frame.width - scene.width) // 2, 0))
    corner = ((frame.width - max(scene.width, _SIDE - 100)) // 2 + 2, scene.height + 6)
    ImageDraw.Draw(frame).text(corner, caption, INK, ImageFont.load_default(14))
    return frame


def _pixels(env: gym.Env) -> np.ndarray:
    """Draw a known grid ourselves, which needs no graphics library. Else the environment does."""
    if not is_minigrid(env) and (scene := read_scene(env)) is not None:
        return as_pixels(*scene)
    core = env.unwrapped
    if "rgb_array" not in core.metadata.get("render_modes", ()):
        raise NoPicture(f'To be filmed, {type(core).__name__} needs the render mode "rgb_array".')
    core.render_mode = "rgb_array"
    try:
        return np.asarray(core.render(), np.uint8)
    except gym.error.DependencyNotInstalled as error:
        raise NoPicture(f"{type(core).__name__} cannot draw itself: {error}") from None
