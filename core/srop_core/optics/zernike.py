"""Zernike terms of unit RMS, numbered as by Noll (JOSA 66, 207, 1976): even j cosine, odd j sine."""

import math
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from itertools import count, islice

import numpy as np

from srop_core.arrays import Array
from srop_core.optics.grid import Grid

ORDERINGS = {"noll": "Noll", "osa": "OSA/ANSI", "fringe": "Fringe", "annular": "Annular"}
FRINGE_TERMS = 37
_FAMILIES = ("spherical", "coma", "astigmatism", "trefoil", "quadrafoil", "pentafoil", "hexafoil")
_RANKS = ("", "secondary ", "tertiary ")


@cache
def orders(noll: int) -> tuple[int, int]:
    """Radial order n and signed azimuthal order m, which is negative for a sine term."""
    n = (math.isqrt(8 * noll - 7) - 1) // 2
    place = noll - n * (n + 1) // 2
    m = place - (place + n) % 2
    return n, -m if noll % 2 else m


def number(noll: int, ordering: str) -> int:
    """The term's number in one of `ORDERINGS`. Past term 37, where the Fringe set ends, Wyant's order goes on."""
    n, m = orders(noll)
    if ordering == "osa":
        return (n * (n + 2) + m) // 2
    if ordering == "fringe":
        # The set ends with twelfth-order spherical, which jumps the twelve terms that Wyant's formula puts before it.
        wyant = (1 + (n + abs(m)) // 2) ** 2 - 2 * abs(m) + (m < 0)
        return FRINGE_TERMS if (n, m) == (12, 0) else wyant + (FRINGE_TERMS <= wyant < 49)
    return noll


def fringe_nolls() -> list[int]:
    """The Noll numbers of Fringe terms 1 to 37."""
    up_to_twelfth_order = range(1, 92)
    return sorted(up_to_twelfth_order, key=lambda noll: number(noll, "fringe"))[:FRINGE_TERMS]


def peak_over_rms(noll: int) -> float:
    """The factor from a unit-RMS coefficient to a unit-peak one, which Fringe sets use."""
    n, m = orders(noll)
    return math.sqrt((n + 1) * (2 if m else 1))


@cache
def name(noll: int) -> str:
    """Such as "coma x"."""
    if noll <= 4:
        return ("piston", "tilt x", "tilt y", "focus")[noll - 1]
    n, m = orders(noll)
    rank = (n - {0: 4, 1: 3}.get(abs(m), abs(m))) // 2
    if abs(m) >= len(_FAMILIES) or rank >= len(_RANKS):
        return f"n = {n}, m = {m}"
    direction = "" if m == 0 else (" x", " y")[m < 0] if abs(m) == 1 else f" {90 / -m if m < 0 else 0:g}°"
    return _RANKS[rank] + _FAMILIES[abs(m)] + direction


def term(noll: int, x: Array, y: Array) -> Array:
    """One term at the points (x, y), in units of the pupil's radius."""
    n, m = orders(noll)
    radial = next(islice(_radials(abs(m), 2 * (x * x + y * y) - 1), (n - abs(m)) // 2, None))
    angular = (x + 1j * y) ** abs(m)
    return peak_over_rms(noll) * radial * (angular.imag if m < 0 else angular.real)


def _radials(k: int, t: Array) -> Iterator[Array]:
    """Of azimuthal order k and rising radial order, over ρᵏ, at t = 2ρ² − 1.

    The Jacobi recurrence stays accurate at orders where the factorial sum cancels.
    """
    yield (before := np.ones_like(t))
    radial = ((k + 2) * t - k) / 2
    for i in count(2):
        yield radial
        s = 2 * i + k
        rising = (s - 1) * (s * (s - 2) * t - k * k) * radial - 2 * (i - 1) * (i + k - 1) * s * before
        before, radial = radial, rising / (2 * i * (i + k) * (s - 2))


def to_annular(last_noll: int, obscuration: float) -> Array:
    """The matrix from the coefficients of Noll 1 to `last_noll` to those of the annular terms of the same numbers.

    Those are the circle's, made orthonormal over the annulus in their order (Mahajan, JOSA 71, 75, 1981).
    """
    highest = orders(last_noll)[0]
    nodes, weights = np.polynomial.legendre.leggauss(highest + 1)  # exact for a product of two terms, in ρ²
    rho = np.sqrt(obscuration**2 + (1 - obscuration**2) * (nodes[:, None] + 1) / 2)
    points = rho * np.exp(2j * np.pi * np.arange(2 * highest + 1) / (2 * highest + 1))
    scale = np.sqrt(weights[:, None] / 2 / points.shape[1])
    terms = [(scale * term(noll, points.real, points.imag)).ravel() for noll in range(1, last_noll + 1)]
    triangle = np.linalg.qr(np.transpose(terms)).R
    return triangle * np.sign(triangle.diagonal())[:, None]


def mix(terms_rad: Iterable[tuple[int, float]], grid: Grid) -> Array:
    """The phase of (Noll number, rad RMS) pairs."""
    return sum((rad * term(noll, grid.x, grid.y) for noll, rad in terms_rad), np.zeros((grid.size, grid.size)))


@lru_cache(maxsize=32)
def basis(last_noll: int, grid: Grid) -> Array:
    """Terms 1 to `last_noll` as a read-only float32 stack."""
    stack = np.empty((last_noll, grid.size, grid.size), np.float32)
    nolls, points = {orders(noll): noll for noll in range(1, last_noll + 1)}, grid.x + 1j * grid.y
    highest, t, angular = orders(last_noll)[0], 2 * (grid.x**2 + grid.y**2) - 1, np.ones_like(points)
    for k in range(highest + 1):  # each power and each radial part serves several terms
        for n, radial in zip(range(k, highest + 1, 2), _radials(k, t), strict=False):
            for m in {k, -k}:
                if noll := nolls.get((n, m)):
                    stack[noll - 1] = peak_over_rms(noll) * radial * (angular.imag if m < 0 else angular.real)
        angular *= points
    stack.flags.writeable = False
    return stack


@lru_cache(maxsize=8)
def chebyshev_coefficients(last_noll: int) -> Array:
    """Of terms 1 to `last_noll`, as products of a Chebyshev polynomial down the rows and one across the columns."""
    nodes = np.polynomial.chebyshev.chebpts1(orders(last_noll)[0] + 1)
    inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, len(nodes) - 1))
    return inverse @ np.array([term(noll, nodes, -nodes[:, None]) for noll in range(1, last_noll + 1)]) @ inverse.T
