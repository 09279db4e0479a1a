"""The desktop window."""

import os

os.environ["PYQTGRAPH_QT_LIB"] = "PyQt6"  # lab machines often hold PyQt5 too, and pyqtgraph must not pick it
