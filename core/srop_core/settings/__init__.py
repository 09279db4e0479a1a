"""Frozen, self-checking settings."""

# ruff: noqa: F401 - each name here is the package's own

from srop_core.settings.scene import Scene
from srop_core.settings.schema import Spec, specs
from srop_core.settings.setup import TABLES, Provenance, Setup, SetupArrays, for_frames
from srop_core.settings.tables import METHODS, Analysis, Camera, Diversity, Limits, Optics, Part, Pupil, Solver
