"""Trees, tables and controllers: acting, files and generated code.

Nothing here imports a solver, so a robot can load and run a policy without one.
"""

from smpmc_gym.policy.agent import Policy, load
from smpmc_gym.policy.certificate import Certificate

__all__ = ["Certificate", "Policy", "load"]
