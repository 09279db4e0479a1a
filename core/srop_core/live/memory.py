"""Giving freed memory back to the system."""

import ctypes
import sys


def release_freed() -> None:
    """glibc keeps what each thread frees, so a camera's large buffers would pile up from one opening to the next."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
