"""`python -m dfo_core` is the `dfo` command, for where its script is not on the `PATH`."""

import sys

from dfo_core._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
