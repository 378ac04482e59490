"""`python -m smpmc_gym` is the command `smpmc-gym`."""

import sys

from smpmc_gym.cli import main

if __name__ == "__main__":
    sys.exit(main())
