"""Missions: tasks in stages, written in LTL on finite traces, and followed by a wrapper."""

from smpmc_gym.missions.mission import Mission

__all__ = ["Mission"]
