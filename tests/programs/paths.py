"""The ways in which export can make a model, each forced on programs too small to call for it."""

import contextlib

PATHS = {"plain": contextlib.nullcontext}
