"""`python -m srop_core.cli`: the commands, without the window."""

import sys

from srop_core.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
