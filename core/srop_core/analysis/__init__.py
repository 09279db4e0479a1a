"""From a phase map to figures, defects and a verdict."""
