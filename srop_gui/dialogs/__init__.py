"""The guided set-up, the sign check and the manual."""
