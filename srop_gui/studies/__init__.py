"""The Studies view."""
