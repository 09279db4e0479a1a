"""What the session holds, drawn."""
