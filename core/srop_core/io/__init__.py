"""Frames in, maps out, and the setup and session files."""
