"""Small simulated benches behind the names of a devices file, which note every call and can be made to fail."""

from collections import deque
from copy import deepcopy
from functools import cache
from types import SimpleNamespace

import numpy as np

from srop_core.analysis.figures import fit_zernike
from srop_core.hardware.contract import Controls
from srop_core.hardware.simulated import SimulatedBench, simulated_setup
from srop_core.settings import Setup, SetupArrays

TABLES = {
    "optics": {"wavelength_nm": 532, "f_number": 10, "pixel_um": 2.6},
    "pupil": {"diameter_px": 32},
    "solver": {"method": "zernike", "last_noll": 22},
}
SETUP = simulated_setup(Setup.from_dict(TABLES), SetupArrays())[0]
_NO_ARRAYS, _kept = SetupArrays(), cache(SimulatedBench)


class Lab:
    """`before(name)` runs ahead of each call. `names` is what a devices file would define."""

    def __init__(self, kind, seed=3, setup=SETUP):
        built = _kept if setup.source.kind == "scene" else SimulatedBench  # a scene is slow to draw
        self.bench = bench = deepcopy(built(kind, setup, _NO_ARRAYS, seed))
        self.calls, self.before = [], lambda name: None
        functions = {"grab": bench.grab, "expose": lambda ms: bench.adjust(Controls(ms)), "close": lambda: None}
        self.names = names = SimpleNamespace(EXPOSURE_MS=bench.exposure_range_ms, QUEUED_FRAMES=0)
        if bench.stage:
            functions |= {"move": bench.stage.move, "position": bench.stage.position_um}
            names.TRAVEL_UM = bench.stage.travel_um
        if bench.slm:
            functions["show"], names.SLM_SHAPE = bench.slm.show, bench.slm.shape
        if bench.mirror:
            functions["push"], names.ACTUATORS = bench.mirror.push, bench.mirror.actuators
        for name, function in functions.items():
            setattr(names, name, self._noted(name, function))

    def _noted(self, name, function):
        def call(*values):
            self.before(name)
            self.calls.append((name, *values))
            return function(*values)

        return call

    def queueing(self, depth):
        """As OpenCV's `read` does: each frame is `depth` calls old, and nobody says so."""
        queue, grab = deque(self.bench.grab() for _ in range(depth)), self.names.grab
        self.names.grab = lambda: queue.append(grab()) or queue.popleft()
        del self.names.QUEUED_FRAMES
        return self

    def sent(self, name):
        return [call[1:] for call in self.calls if call[0] == name]

    @property
    def closed_last_and_once(self):
        return self.calls[-1] == ("close",) and len(self.sent("close")) == 1

    def at_frame(self, number, happen):
        """`happen()` is called once, ahead of that frame."""

        def before(name):
            if name == "grab" and len(self.sent("grab")) == number:
                self.before = lambda name: None
                happen()

        self.before = before

    def terms_rad(self):
        """The true wavefront's Noll 1 to 45, with whatever the devices add."""
        from skimage.restoration import unwrap_phase

        outside = self.bench.amplitude < 1
        phase = unwrap_phase(np.ma.array(np.angle(self.bench.field()), mask=outside), rng=0).filled(np.nan)
        return fit_zernike(phase, self.bench.grid, 45)

    def residual_rad(self):
        return float(np.linalg.norm(self.terms_rad()[4:]))
