"""SROP: the phase in a pupil from defocused images of a point source."""
