"""Where `rewritten` was."""

from smpmc_gym.export.batch.twins.install import rewritten

__all__ = ["rewritten"]
