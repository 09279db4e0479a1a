"""Checking an installation, and putting it on the desktop."""
