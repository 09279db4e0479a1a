"""From lab units to the numbers that a transform needs, and advice on them."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.optics.zernike import orders
from srop_core.settings import METHODS, Diversity, Setup

RECOMMENDED_DEFOCUS_RAD = 5.0
LEAST_DEFOCUS_RAD = 1.5
LEAST_RADIUS_PX = 12.0  # of a spot on coarse pixels: with fewer, not all terms show
_LEAST_POINT_SAMPLING = 0.5
SAMPLING_RANGE = (0.05, 64.0)


@dataclass(frozen=True)
class Geometry:
    """The beam at the focus. `na` is None when the setup is in the paper's units and has no pixel size."""

    wavelength_nm: float
    sampling: float
    na: float | None
    index: float

    @classmethod
    def of(cls, setup: Setup) -> "Geometry":
        optics = setup.optics
        if setup.diversity.position_um and not setup.is_beam:
            raise InputError(
                "This needs each frame's distance from focus, and not the rail's readings. Solve one stack by its "
                "readings first: that finds the focus and the f-number."
            )
        if setup.is_beam or not optics.cone_keys:
            raise InputError("This needs an aperture and its f-number, which a laser beam does not have.")
        na = 1 / (2 * optics.f_number) if optics.f_number else optics.na
        sampling = optics.sampling
        if optics.pixel_um:
            product = optics.wavelength_nm / 1e3 / (2 * optics.pixel_um / optics.magnification)  # NA × sampling
            na, sampling = (na, product / na) if na else (product / (sampling or 1), sampling)
        assert sampling is not None
        key = "f_number" if optics.f_number else "na" if optics.na else "sampling"
        if na is not None and na >= optics.index:
            raise InputError(f"{key} means NA {na:.3g}, which index {optics.index:g} cannot carry: correct either.")
        if not SAMPLING_RANGE[0] <= sampling <= SAMPLING_RANGE[1]:
            raise InputError(
                f"wavelength_nm, {key}, pixel_um and magnification give {sampling:.3g} pixels per λ·F, outside "
                f"{SAMPLING_RANGE[0]:g} to {SAMPLING_RANGE[1]:g}: check their units, or change the beam or the binning."
            )
        if sampling < _LEAST_POINT_SAMPLING and not METHODS[setup.solver.method].fits_bench:
            raise InputError(
                f"This method takes pixels for points, and these are {1 / sampling:.2g} λ·F wide: use auto."
            )
        if na is None and setup.diversity.defocus_um:
            raise InputError("defocus_um needs the beam's NA: add pixel_um, or give defocus_rad instead.")
        return cls(optics.wavelength_nm, sampling, na, optics.index)

    @property
    def nm_per_rad(self) -> float:
        return self.wavelength_nm / (2 * math.pi)

    @property
    def spot_um(self) -> float:
        """λ·F at the focus under test."""
        if self.na is None:
            raise InputError("diameter_um needs the beam's NA: add pixel_um, or leave the source's size out.")
        return self.wavelength_nm / 2e3 / self.na

    def narrowed(self, ratio: float) -> "Geometry":
        """With an aperture that is `ratio` times as wide, in steps of 0.2 %, so that like beams share cached work."""
        ratio = round(ratio * 500) / 500
        return replace(self, sampling=self.sampling / ratio, na=self.na and min(self.na * ratio, 0.999 * self.index))

    @property
    def rim_sine(self) -> float:
        """The sine of the rim ray's angle to the axis; 0 where it is not known."""
        return (self.na or 0.0) / self.index

    def check_travel(self) -> None:
        """For whoever would move a stage."""
        if self.na is None:
            raise InputError("pixel_um is missing: a stage's travel needs the camera's pixel size in µm.")

    def travel_phase_rad(self, rho: Array) -> Array:
        """The phase of 1 µm of stage travel, 2π sqrt(n² − (NA ρ)²) / λ, less its value on the axis."""
        assert self.na is not None
        squared = np.minimum((self.na * rho) ** 2, self.index**2)
        return -2e3 * np.pi / self.wavelength_nm * squared / (self.index + np.sqrt(self.index**2 - squared))

    @property
    def rad_per_um(self) -> float:
        """The `defocus_rad` with the same centre-to-rim phase as 1 µm of travel. It is negative."""
        return float(self.travel_phase_rad(np.ones(1))[0]) / 2

    def spot_radius_px(self, defocus_rad: float, exact: bool = False) -> float:
        """Radius of the geometric blur. `exact` allows for the steeper rim of real stage travel."""
        steepening = 1.0
        if exact and self.na is not None:
            cosine = math.sqrt(1 - (self.na / self.index) ** 2)
            steepening = (1 + cosine) / (2 * cosine)
        return 4 * abs(defocus_rad) * steepening * self.sampling / math.pi


def refuse_beam(setup: Setup, task: str) -> None:
    """For what only an aperture's map can do. `task` ends the sentence "A laser beam cannot"."""
    if setup.is_beam:
        raise InputError(f"A laser beam cannot {task}: that needs an aperture. Measure each scan along it by itself.")


def check_optics(setup: Setup) -> None:
    """Refuses impossible optics before any frame is read. What is found from the frames cannot be checked yet."""
    if setup.optics.cone_keys and not setup.is_beam:
        Geometry.of(replace(setup, diversity=Diversity()) if setup.diversity.position_um else setup)


def focus_shape(rho: Array, sine: float) -> Array:
    """The phase of exact travel along the axis, scaled so that it holds no piston and 1 rad RMS of Noll 4.

    `sine` is that of the angle of the ray at `rho` = 1. As it goes to 0, the shape becomes Noll 4 itself.
    """
    piston, focus = _sag_terms(sine)
    return (_sag(rho**2, sine) - piston) / focus


def focus_rad_per_um(geometry: Geometry) -> float:
    """The Noll 4 of 1 µm of travel, in rad RMS. It is negative."""
    sine = geometry.rim_sine
    return -2e3 * math.pi * geometry.index / geometry.wavelength_nm * sine**2 * _sag_terms(sine)[1]


def _sag(rho_squared: Array, sine: float) -> Array:
    """(1 − cos θ) / sine², in a form that holds at small angles."""
    return rho_squared / (1 + np.sqrt(np.maximum(1 - sine**2 * rho_squared, 0)))


@lru_cache(maxsize=8)
def _sag_terms(sine: float) -> tuple[float, float]:
    """Its Noll 1 and Noll 4, by Gauss-Legendre quadrature over 2ρ² − 1."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    sag = _sag((nodes + 1) / 2, sine) * weights / 2
    return float(sag.sum()), float(math.sqrt(3) * sag @ nodes)


def rad_per_unit(setup: Setup) -> float:
    """The `defocus_rad` of one unit of the setup's own defocus."""
    return Geometry.of(setup).rad_per_um if setup.diversity.defocus_um else 1.0


def defocus_rad(setup: Setup) -> tuple[float, ...]:
    """Each frame's defocus in the paper's unit."""
    scale = rad_per_unit(setup)
    return tuple(scale * value for value in setup.diversity.defocus)


def spot_radius_px(setup: Setup) -> float:
    """Radius of the largest geometric blur among the frames."""
    largest = max(map(abs, defocus_rad(setup)))
    return Geometry.of(setup).spot_radius_px(largest, exact=bool(setup.diversity.defocus_um))


def recommended_defocus_rad(geometry: Geometry) -> float:
    """Enough to tell the signs of the even terms, and to cover many pixels."""
    coarse_rad = 1.5 * LEAST_RADIUS_PX / geometry.spot_radius_px(1.0) * (geometry.sampling < 2)
    return max(RECOMMENDED_DEFOCUS_RAD, coarse_rad)


def defocus_advice(setup: Setup, share: float = 1.0) -> str:
    """Of the recommended defocus, or a share of it."""
    geometry = Geometry.of(setup)
    advised_rad = share * recommended_defocus_rad(geometry)
    if geometry.na is None:
        return f"Use about {advised_rad:g} rad."
    travel_um = float(f"{abs(advised_rad / geometry.rad_per_um):.2g}")
    return f"Move about {travel_um:g} µm from focus."


def warnings(setup: Setup) -> list[str]:
    """Why these settings may give a poor map, each with its cure. Raises InputError if they are impossible."""
    geometry, diversity = Geometry.of(setup), setup.diversity
    even = [math.hypot(*(rad for noll, rad in terms if not orders(noll)[0] % 2)) for terms in diversity.terms]
    found = []
    radius_px = spot_radius_px(setup)
    if geometry.sampling < 1.2 and radius_px < LEAST_RADIUS_PX:
        found.append(f"The spot covers too few pixels. {defocus_advice(setup)}")
    elif geometry.sampling > 12:
        found.append("The spot is spread over many pixels: bin the camera, to about 3 pixels per λ·F.")
    if max(*map(abs, defocus_rad(setup)), math.sqrt(3) * max(even)) < LEAST_DEFOCUS_RAD and not diversity.map_file:
        found.append(f"Too little defocus to tell the signs of even terms. {defocus_advice(setup)}")
    if radius_px > 0.45 * setup.pupil.diameter_px * geometry.sampling and not METHODS[setup.solver.method].fits_bench:
        found.append("The spot is wider than a map of this size can describe: raise the map size or defocus less.")
    return found
