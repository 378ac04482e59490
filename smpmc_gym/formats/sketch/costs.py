"""Read a file of option costs: lines of hole, option and cost."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch import read_file
from smpmc_gym.model.mdp import ColoredMDP, Floats


def read_costs(path: Path, mdp: ColoredMDP) -> Floats:
    """Return the cost of each option, 0 where none is given. An option is its place, from 0."""
    places = {p.name: i for i, p in enumerate(mdp.parameters) if p.controllable}
    costs: dict[int, float] = {}
    for number, line in enumerate(read_file(path).split("\n"), start=1):
        if not (words := re.sub(r"(#|//).*", "", line).split()):
            continue
        try:
            option, cost = _entry(words, places, mdp)
            if costs.setdefault(option, cost) != cost:
                raise ValueError("this option already has another cost. Keep one.")
        except ValueError as error:
            raise SketchError(f"{path}, line {number}: {error}") from None
    if not costs:
        raise SketchError(f"{path} gives no costs. Write lines of hole, option and cost.")
    vector = np.zeros(mdp.option_start[-1])
    vector[list(costs)] = list(costs.values())
    return vector


def _entry(words: list[str], places: dict[str, int], mdp: ColoredMDP) -> tuple[int, float]:
    if len(words) != 3:
        raise ValueError("write a hole, an option and a cost, with spaces between them.")
    hole, option, cost = words
    if hole not in places:
        raise ValueError(f"{hole!r} is no controllable hole. There are {list(places)[:10]}.")
    count = len(mdp.parameters[places[hole]].options)
    if not re.fullmatch(r"[0-9]{1,9}", option) or int(option) >= count:
        raise ValueError(f"the option must be a place from 0 to {count - 1}, not {option!r}.")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", cost) or math.isinf(float(cost)):
        raise ValueError(f"the cost must be a number such as 2 or 0.5, not {cost!r}.")
    return int(mdp.option_start[places[hole]]) + int(option), float(cost)
