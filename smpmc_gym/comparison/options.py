"""Check the settings that a user gives each method, before any of them runs."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

from smpmc_gym._arguments import whole_number
from smpmc_gym.comparison.baselines import deep
from smpmc_gym.comparison.baselines.dtpaynt import PayntSettings
from smpmc_gym.comparison.baselines.q_learning import QSettings
from smpmc_gym.comparison.baselines.viper import ViperSettings
from smpmc_gym.comparison.plan import LEARNERS, SEARCHES, method_name

_SETTINGS: dict[str, Any] = {
    "q-learning": QSettings,
    "viper": ViperSettings,
    "dtpaynt": PayntSettings,
}
_SHARED = {"family", "objective", "features", "constraints"}
"""The arguments of `synthesize` that decide the model, which all methods share."""


def read_options(
    options: object, methods: Collection[str], of_search: set[str]
) -> dict[str, dict[str, Any]]:
    """Return the `options` argument by method. A search may set the arguments `of_search`."""
    options = {} if options is None else options
    if not isinstance(options, Mapping) or not all(
        isinstance(o, Mapping) for o in options.values()
    ):
        raise TypeError(
            f'options must give settings by method, as in {{"ppo": {{"learning_rate": 3e-4}}}}, '
            f"not {options!r:.80}."
        )
    read = {method_name(method): dict(settings) for method, settings in options.items()}
    running = {*methods, *(("ppo", "dqn") if "viper" in methods else ())}
    for method, settings in read.items():
        if method not in running:
            raise ValueError(f"options has {method!r}, which is not among the methods. Add it.")
        _check(method, settings, _names(method, of_search))
    return read


def _names(method: str, of_search: set[str]) -> list[str]:
    if method in SEARCHES:
        return sorted(of_search - _SHARED)
    if method in ("ppo", "dqn"):
        return ["steps", *deep.setting_names(method)]
    own = [field.name for field in fields(_SETTINGS[method])] if method in _SETTINGS else []
    return ["steps"] * (method in LEARNERS) + own


def _check(method: str, settings: dict[str, Any], names: list[str]) -> None:
    for name in (name for name in settings if name not in names):
        close = difflib.get_close_matches(str(name), names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        known = ", ".join(names) or "none"
        raise ValueError(f"{method} has no setting {name!r}.{hint} It has: {known}.")
    for name in settings.keys() & {"steps", "n_envs"}:
        whole_number(f"{method}'s {name}", settings[name], least=1)
    if method in _SETTINGS:
        _SETTINGS[method](**{name: value for name, value in settings.items() if name != "steps"})
