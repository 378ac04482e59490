"""The worlds that ship with the package, each an ordinary environment with a family."""

from smpmc_gym.envs.worlds.beetle import beetle_family
from smpmc_gym.envs.worlds.gridworld import gridworld_family
from smpmc_gym.envs.worlds.obstacles import obstacles_family
from smpmc_gym.envs.worlds.refuel import refuel_family
from smpmc_gym.envs.worlds.rocks import rocks_family

__all__ = ["beetle_family", "gridworld_family", "obstacles_family", "refuel_family", "rocks_family"]
