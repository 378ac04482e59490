"""Read a map of ROS's map server: a YAML file, and the image that it names."""

from __future__ import annotations

import math
import os
import re
import reprlib
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any, NoReturn

import numpy as np
import yaml
from PIL import Image

from smpmc_gym._text import read_text
from smpmc_gym.envs.worlds.occupancy import UNKNOWN, OccupancyGrid, Pixels, classified
from smpmc_gym.model.mdp import Bools, Floats

_KEYS = ("image", "resolution", "origin", "negate", "occupied_thresh", "free_thresh")
_MODES = ("trinary", "scale", "raw")
_IMAGE_FORMATS = ("PPM", "PNG", "BMP", "JPEG", "GIF", "TIFF")
_IMAGE_ENDINGS = (".pgm", ".png", ".pbm", ".ppm", ".bmp", ".jpg", ".jpeg")
_LARGEST_YAML = 2**16
_ODD_SPACE = re.compile(r"[\t\u00a0]|^```\w*", re.MULTILINE)
"""What comes with text that is pasted from a page: tabs, no-break spaces and Markdown's fences."""


def is_ros_map(source: object) -> bool:
    """Go by the ending of a file's name. An image counts, so that its error can say what to do."""
    name = os.fspath(source) if isinstance(source, os.PathLike) else source
    return isinstance(name, str) and name.lower().endswith((".yaml", ".yml", *_IMAGE_ENDINGS))


def read_ros_map(source: str | os.PathLike[str]) -> OccupancyGrid:
    """Return the pixels as Nav2's map server reads them. Raises `ValueError`."""
    path = Path(source).expanduser()
    if path.suffix.lower() in _IMAGE_ENDINGS:
        raise ValueError(
            f"{path} is an image, which has no scale. Give the map's YAML file, such as "
            f"{path.with_suffix('.yaml')}."
        )
    settings = _Settings(path, _read_yaml(path))
    resolution, (left, bottom, yaw) = settings.resolution(), settings.origin()
    return OccupancyGrid(_read_pixels(settings)[::-1], resolution, (left, bottom, yaw))


@dataclass(frozen=True)
class _Settings:
    """The entries of the YAML file, each checked as it is read."""

    path: Path
    entries: Mapping[str, Any]

    def resolution(self) -> float:
        if not (metres := _number(self.entries["resolution"])) > 0:
            self._refuse("resolution", "the metres of one pixel, such as 0.05")
        return metres

    def origin(self) -> list[float]:
        given = self.entries["origin"]
        pose = list(map(_number, given)) if isinstance(given, list) else []
        if len(pose) != 3 or any(map(math.isnan, pose)):
            self._refuse("origin", "[x, y, yaw], such as [-10.0, -10.0, 0.0]")
        return pose

    def negate(self) -> bool:
        word = self._word("negate").lower()
        if word in ("true", "yes", "on") or _number(word) == 1:
            return True
        if word not in ("false", "no", "off") and _number(word) != 0:
            self._refuse("negate", "0 or 1")
        return False

    def thresholds(self) -> tuple[float, float]:
        free, occupied = (_number(self.entries[f"{n}_thresh"]) for n in ("free", "occupied"))
        if not 0 <= occupied <= 1:
            self._refuse("occupied_thresh", "a number from 0 to 1, such as 0.65")
        if not 0 <= free <= occupied:
            self._refuse("free_thresh", f"a number from 0 to occupied_thresh, {occupied:g}")
        return free, occupied

    def mode(self) -> str:
        mode = self._word("mode").lower() if "mode" in self.entries else "trinary"
        if mode not in _MODES:
            self._refuse("mode", "trinary, scale or raw")
        return mode

    def image(self) -> Path:
        """Return the image's path, which is absolute or starts beside the YAML file."""
        if not (name := self._word("image")) or "\0" in name:
            self._refuse("image", "the name of a PGM or PNG file")
        for spelling in (name, name.replace("\\", "/")):
            if os.path.isfile(path := self.path.parent / os.path.expanduser(spelling)):
                return path
        beside = PureWindowsPath(name).name
        advice = (
            f"Write image: {beside}" if os.path.isfile(self.path.parent / beside) else "Mend it"
        )
        raise ValueError(f"{self.path} names the image {name!r}, which is no file. {advice}.")

    def _word(self, key: str) -> str:
        return self.entries[key].strip() if isinstance(self.entries[key], str) else ""

    def _refuse(self, key: str, expected: str) -> NoReturn:
        given = reprlib.repr(self.entries[key])
        raise ValueError(f"{self.path}: {key} must be {expected}, not {given}.")


class _Loader(yaml.SafeLoader):
    """Leaves plain values as text, since YAML would read 010 as eight and 1e-2 as no number."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        entries = super().construct_mapping(node, deep)
        for key, value in node.value:
            if self.construct_object(value, deep) != entries[self.construct_object(key)]:
                raise yaml.MarkedYAMLError(
                    None, None, f"{key.value} has two values", key.start_mark
                )
        return entries


def _read_yaml(path: Path) -> Mapping[str, Any]:
    try:
        if path.stat().st_size > _LARGEST_YAML:
            raise ValueError(f"{path} is over {_LARGEST_YAML >> 10} KiB. Is it a ROS map's YAML?")
        documents = list(yaml.load_all(_ODD_SPACE.sub(" ", read_text(path)), _Loader))
    except OSError as error:
        raise ValueError(f"Cannot read the map {str(path)!r}: {error.strerror}.") from None
    except (yaml.YAMLError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        line = "" if mark is None else f", line {mark.line + 1}"
        raise ValueError(f"{path}{line}: this is not valid YAML: {problem}.") from None
    entries = documents[0] if documents and isinstance(documents[0], dict) else {}
    if missing := [key for key in _KEYS if key not in entries]:
        raise ValueError(
            f"{path} has no {missing[0]}. A ROS map has a line `key: value` for each of "
            f"{', '.join(_KEYS)}."
        )
    return entries


def _number(value: object) -> float:
    """Return NaN for all that is no finite number."""
    with suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(number := float(value)):  # type: ignore[arg-type]
            return number
    return math.nan


def _read_pixels(settings: _Settings) -> Pixels:
    """Both thresholds are inclusive, so that a mask with 0 and 1 has floor and walls."""
    mode, (free, occupied), negate = settings.mode(), settings.thresholds(), settings.negate()
    gray, is_unknown = _read_image(settings.image())
    if mode == "raw":  # A pixel is the percentage itself, however transparent it is.
        occupancy = np.rint(gray) / 100
        is_unknown = occupancy > 1
    else:
        occupancy = (gray if negate else 255 - gray) / 255
    pixels = classified(occupancy <= free, occupancy >= occupied)
    pixels[is_unknown] = UNKNOWN
    return pixels


def _read_image(path: Path) -> tuple[Floats, Bools]:
    """Return the mean of each pixel's colours, from 0 to 255, and whether it is transparent."""
    try:
        with (
            warnings.catch_warnings(action="error", category=Image.DecompressionBombWarning),
            Image.open(path, formats=_IMAGE_FORMATS) as image,
        ):
            if image.mode == "F":
                raise ValueError("its pixels are floats")
            if image.mode.startswith("I"):  # It has 16 bits, which `convert` would clip.
                deep = np.asarray(image)
                return deep / 257, deep == image.info.get("transparency", -1)
            colors = np.asarray(image.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError, Warning) as error:
        raise ValueError(
            f"Cannot read the image {path}: {error}. Save it again as a PGM or PNG."
        ) from None
    return colors[..., :3].mean(axis=2), colors[..., 3] < 255
