"""What a piece of physics provides: a named block of unknowns, their prior, and a basis at each site where it acts.

A basis takes coefficients to a map, and a cost's gradient over that map back to them. Maps end in the axes (frames,
rows, columns), any of which may be 1. Coefficients are a vector, or (frames, count) where each frame has its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, lru_cache

import numpy as np

from srop_core.arrays import Array
from srop_core.model.observation import ModelGrid, Observation
from srop_core.optics import zernike
from srop_core.optics.grid import Grid
from srop_core.result import Fitted

_KEPT_SIGMAS, _KEPT_DRIFT = 2.0, 0.1  # a kept value may be off by so many standard errors, and this share of its prior
KEPT_DOF = 4.0  # and now and then by far more, as with another bead
Fixed = Mapping[str, slice | list[int]]  # by component, the unknowns that a fit leaves alone
ALL = slice(None)
Values = Mapping[str, Array]  # by the component's name


class Basis(ABC):
    """A map as a function of coefficients, with its derivatives."""

    @abstractmethod
    def map(self, values: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, values: Array) -> Array:
        """The map's derivative by each coefficient, along a new first axis. A frame's own are by its own."""

    def some_slopes(self, values: Array, picked: Array) -> Array:
        """Those rows of the Jacobian."""
        slopes = self.jacobian(values)
        return slopes if len(picked) == len(slopes) else slopes[picked]

    def adjoint(self, values: Array, by_map: Array) -> Array:
        products = (self.jacobian(values).conj() * by_map).real
        by_frame = products.reshape(len(products), -1, *products.shape[-3:]).sum((1, 3, 4))
        return by_frame.T if values.ndim == 2 else by_frame.sum(1)


@dataclass(frozen=True, eq=False)
class Shapes(Basis):
    """A sum of fixed shapes, such as the pistons of segments."""

    shapes: Array  # float32 (count, rows, columns), or (count, frames, rows, columns)

    def map(self, values: Array) -> Array:
        flat = values.astype(np.float32) @ self.shapes.reshape(len(self.shapes), -1)
        return flat.reshape(-1, *self.shapes.shape[-2:])

    def jacobian(self, values: Array) -> Array:
        return self.shapes.reshape(len(self.shapes), -1, *self.shapes.shape[-2:])

    def adjoint(self, values: Array, by_map: Array) -> Array:
        return by_map.reshape(*values.shape[:-1], -1) @ self.shapes.reshape(len(self.shapes), -1).T


@dataclass(frozen=True, eq=False)
class Zernikes(Basis):
    """Terms as the polynomials in x and y that they are, which takes far less work than a stack of their shapes."""

    nolls: tuple[int, ...]
    grid: Grid

    def map(self, values: Array) -> Array:
        coefficients, axis = _polynomials(self.nolls, self.grid)
        return (axis.T @ (values @ coefficients).reshape(-1, len(axis), len(axis)) @ axis).astype(np.float32)

    def jacobian(self, values: Array) -> Array:
        return self.some_slopes(values, np.arange(len(self.nolls)))

    def some_slopes(self, values: Array, picked: Array) -> Array:
        return self.map(np.eye(len(self.nolls))[picked])[:, None]

    def adjoint(self, values: Array, by_map: Array) -> Array:
        coefficients, axis = _polynomials(self.nolls, self.grid)
        return (axis @ by_map @ axis.T).reshape(*values.shape[:-1], -1) @ coefficients.T


@lru_cache(maxsize=64)
def _polynomials(nolls: tuple[int, ...], grid: Grid) -> tuple[Array, Array]:
    """Each term's coefficients, and the Chebyshev polynomials as rows. High orders cancel, and so need float64."""
    coefficients = zernike.chebyshev_coefficients(max(nolls))[np.subtract(nolls, 1)]
    axis = np.polynomial.chebyshev.chebvander(grid.axis, coefficients.shape[1] - 1)
    return coefficients.reshape(len(nolls), -1), np.ascontiguousarray(axis.T)


@dataclass(frozen=True, eq=False)
class Lattice(Basis):
    """Every product of a shape down the rows and a shape across the columns: pixels, cosines or patches."""

    rows: Array
    columns: Array

    def map(self, values: Array) -> Array:
        return (self.rows.T @ values.astype(np.float32).reshape(len(self.rows), -1) @ self.columns)[None]

    def jacobian(self, values: Array) -> Array:
        return self._products

    @cached_property
    def _products(self) -> Array:
        products = self.rows[:, None, :, None] * self.columns[:, None]
        return products.reshape(-1, 1, *products.shape[2:])

    def adjoint(self, values: Array, by_map: Array) -> Array:
        return (self.rows @ by_map[0] @ self.columns.T).reshape(values.shape)


class Pixels(Basis):
    """Each pixel of the map is its own coefficient."""

    def map(self, values: Array) -> Array:
        return values[None]

    def jacobian(self, values: Array) -> Array:
        return np.eye(values.size, dtype=np.float32).reshape(-1, 1, *values.shape)

    def adjoint(self, values: Array, by_map: Array) -> Array:
        return by_map[0]


@dataclass(frozen=True, eq=False)
class Exponential(Basis):
    """A factor that stays positive."""

    exponent: Basis
    most: float = 60.0  # of the exponent, so that no trial step overflows

    def map(self, values: Array) -> Array:
        return np.exp(np.minimum(self.exponent.map(values), self.most))

    def jacobian(self, values: Array) -> Array:
        return self.exponent.jacobian(values) * self.map(values)

    def adjoint(self, values: Array, by_map: Array) -> Array:
        return self.exponent.adjoint(values, by_map * self.map(values))


@dataclass(frozen=True, eq=False)
class Complement(Basis):
    """One less a loss."""

    loss: Basis

    def map(self, values: Array) -> Array:
        return 1 - self.loss.map(values)

    def jacobian(self, values: Array) -> Array:
        return -self.loss.jacobian(values)

    def adjoint(self, values: Array, by_map: Array) -> Array:
        return -self.loss.adjoint(values, by_map)


@dataclass(frozen=True, eq=False)
class Formula(Basis):
    """Any smooth function of a few coefficients, written once: its derivatives are central differences in float64."""

    function: Callable[[Array], Array]
    step: float = 1e-6

    def map(self, values: Array) -> Array:
        return _single(self.function(values))

    def jacobian(self, values: Array) -> Array:
        steps = self.step * np.eye(values.shape[-1])
        changes = [
            _single((self.function(values + step) - self.function(values - step)) / 2 / self.step) for step in steps
        ]
        return np.array(changes)


def _single(values: Array) -> Array:
    return np.array(values, np.complex64 if np.iscomplexobj(values) else np.float32, ndmin=3)


class Site(Enum):
    """The places along the light's way. A pupil's maps have the axes (wavelength, polarisation, focus, frame, y, x)."""

    APERTURE = auto()  # added to the known amplitude
    TRANSMISSION = auto()  # multiplies the amplitude
    PHASE = auto()  # added to the known phase, in radians at the central wavelength
    SPECTRUM = auto()  # multiplies the image's Fourier transform: the source, and whatever else blurs
    RESPONSE = auto()  # multiplies the light on each pixel
    BACKGROUND = auto()  # added to the counts


@dataclass(frozen=True, eq=False)
class Prior:
    """What is believed of a block beforehand, and how far one step may move it. `sigma` has the block's shape."""

    sigma: Array
    mean: Array | float = 0.0
    below: Array | float | None = None  # the width under the mean, if it is another
    dof: Array | float = math.inf  # of Student's t on the wider side, for what is mostly slight but now and then gross
    reach: float = math.inf  # the longest step over which the image stays roughly linear
    growth: float = 0.0  # and how that grows with the block's own size


def widths(*sigmas: float) -> Array:
    """One number for each unknown of a component."""
    return np.array(sigmas, float)


class Component(ABC):
    """One piece of physics. Components are frozen dataclasses, and so values: equal ones share their models."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The key of its unknowns. Calibration files store it and the dataclass's fields, so neither may change."""

    @abstractmethod
    def prior(self, observation: Observation) -> Prior: ...

    @abstractmethod
    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]: ...

    def calibrated_prior(self, observation: Observation) -> Prior:
        """Its prior, narrowed round the values that a calibration has kept of it."""
        prior = self.prior(observation)
        for kept in observation.calibration.properties if observation.calibration else ():
            if kept.name == self.name:
                usual = np.minimum(prior.sigma, np.maximum(abs(np.array(kept.values)), _KEPT_DRIFT))
                sigma = np.hypot(_KEPT_SIGMAS * np.array(kept.sigmas), _KEPT_DRIFT * usual)
                mean = np.broadcast_to(kept.values, sigma.shape)
                return replace(prior, sigma=sigma, mean=mean, below=None, dof=KEPT_DOF)
        return prior

    def other_minima(self, values: Array) -> Iterable[Array]:
        """Other values that may fit as well, and to which no descent leads."""
        return ()

    def wavelengths(self) -> Array | None:
        """Wavelengths over the central one, if this component decides them."""
        return None

    def variance(self, values: Array) -> float:
        """Of the blur that it makes, along one axis, in (λ·F)²."""
        return 0.0

    def phase_rad(self, values: Array, observation: Observation, grid: Grid) -> Array | None:
        """Its share of the returned map."""
        return None

    def transmission(self, values: Array, observation: Observation, grid: Grid) -> Array | None:
        """Its share of the returned amplitude."""
        return None

    def brightening(self, observation: Observation, grid: Grid) -> Array | None:
        """The derivative of the amplitude's logarithm by each unknown, if this component makes the pupil brighter."""
        return None

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        """What it tells the user about the bench."""
        return ()
