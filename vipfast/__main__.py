"""`python -m vipfast`, which is how torchrun starts it."""

import sys

from vipfast.cli import main

if __name__ == "__main__":
    sys.exit(main())
