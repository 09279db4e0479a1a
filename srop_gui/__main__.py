"""`python -m srop_gui` is `srop`."""

import sys

from srop_gui.entry import main

if __name__ == "__main__":
    sys.exit(main())
