"""The lakes that several benchmarks use."""

from __future__ import annotations

import smpmc_gym as sg

DISCOUNTED = sg.Return(discount=0.99, horizon=None)

_LARGE_MAP = """SFFFFFFFFFFF FFFFFFFFFFFF FFFHFFFFFFFH FFFFFHFFFFFF FFFHFFFFFFFF FHHFFFHFFHFF
FHFFHFHFFFFF FFFHFFFFFFFF FFFFFFFFHFFF HFFFFHFFFFHH FFFFFFGFFFFF FFFFFFFFFFFF"""
_SMALL_MAPS = ("SFFF FHFH FFFH HFFG", "SFFF FFHH FFFF HFFG", "SFFH FHFF FFFF FFHG")
_ARGUMENTS = {
    "three rates": {"vary": {"success_rate": [1 / 3, 0.5, 0.75]}},
    "three maps": {"vary": {"desc": [rows.split() for rows in _SMALL_MAPS]}, "success_rate": 0.8},
    "8x8": {"map_name": "8x8"},
    "12x12": {"desc": _LARGE_MAP.split()},
}


def lake(name: str) -> sg.EnvFamily:
    """Return a new family, so that no run finds its export cached."""
    return sg.EnvFamily("FrozenLake-v1", **_ARGUMENTS[name])
