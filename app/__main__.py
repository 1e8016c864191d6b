"""`python -m epistock`."""

import sys

from epistock.cli import main

if __name__ == "__main__":
    sys.exit(main())
