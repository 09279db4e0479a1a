"""Driving a bench: `acquire` and `correct`, over guarded devices."""
