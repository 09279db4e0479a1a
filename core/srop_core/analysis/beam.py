"""From a laser beam's frames to its result: the caustic, the wavefront (ISO 15367), the verdict and the limits.

The wavefront is that of the far field, which is the beam as it enters a focusing lens.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np

from srop_core.analysis.limits import checks
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.widths import Profile, fit_caustic, moment_errors_um2, profile_of, profiles_of
from srop_core.optics import zernike
from srop_core.optics.beam import LIT, Beam, Caustic, Estimate, ModeBasis, along, hermite_gauss
from srop_core.optics.grid import Grid, unwrapped, wrap
from srop_core.result import Coverage, Reason, Result, Verdict, of_map, terms_of, worst
from srop_core.settings import Setup, SetupArrays, specs

_LEAST_COHERENT = 0.8  # the strongest field's share of the light, below which no wavefront is given
_COHERENT = 0.97  # and from which it counts as the whole beam
_POOR_FIT, _NO_FIT = 0.08, 0.16  # misfits: a cover glass's fringes give up to 0.05
_MOST_SCATTER = 0.1  # of a radius about the caustic
_MOST_M2_ERROR, _MOST_ERROR_RAD = 0.1, 0.15  # of a good result; the first is relative
_LEAST_TRACKED_DISTANCE = 0.7  # from the waist, in Rayleigh lengths: nearer, the width hardly shows the focus
_LEAST_RADIUS_PX = 2.5
_STRAY_LIGHT = "caustic_stray_light"
# The Strehl ratio sums the far field within so many radii and above this share of its peak, as noise would add up in
# the dark. What a Gaussian has beyond them is counted as an error.
_STREHL_RADII, _ABOVE_NOISE, _STREHL_ERROR = 2.7, 0.003, 0.012
_NOT_FOR_BEAMS = {
    "diversity": ("zernike_rad", "map_file"),
    "bench": ("calibration_file",),
    "analysis": ("reference_file", "clear_aperture", "excluded_mm", "surface", "passes", "conic"),
}


def caustic_of(profiles: Sequence[Profile], positions_um: Array, setup: Setup) -> Caustic:
    """By second moments alone. Raises InputError if the widths show no waist."""
    if len(set(positions_um)) < 3:
        raise InputError("A laser beam needs usable frames at three or more rail positions, and ten for ISO 11146.")
    caustic = fit_caustic(profiles, positions_um, setup.optics.wavelength_nm / 1e3 / setup.optics.index)
    if not all(axis.m2.value > 1e-3 for axis in (*caustic.axes(), *caustic.axes(caustic.angle_rad.value))):
        raise InputError(
            "The beam's widths show no waist: check that each frame has its own position, block stray light, and take "
            "frames at the focus and on both sides, out to where the beam is three times as wide."
        )
    return caustic


def measure_beam(frames: Array, setup: Setup, arrays: SetupArrays) -> Result:
    """`frames` is (frames, rows, columns), one for each of the setup's positions."""
    from srop_core.methods.beam import Scan, fit_field, strongest_first

    start, (profiles, positions_um, left_out) = perf_counter(), profiles_of(frames, setup, arrays)
    try:
        caustic = caustic_of(profiles, positions_um, setup)
    except InputError as error:
        raise InputError(" ".join([str(error), *left_out])) from None
    fit = fit_field(scan := Scan(profiles, positions_um, ModeBasis.of(caustic)))
    powers = np.sum(abs(fit.mixture) ** 2, (1, 2))
    share = 1.0 if fit.misfit < 1.3 * fit.mixture_misfit + 0.01 else float(powers[0] / powers.sum())
    modes, other, misfit = fit.field, fit.mixture, fit.misfit
    if share < _COHERENT:
        modes, other, misfit = fit.mixture, fit.field, fit.mixture_misfit
    if misfit < _POOR_FIT:
        caustic = fit_caustic(profiles, positions_um, caustic.wavelength_um, scan.tails_um2(modes))
    has_wavefront = share >= _LEAST_COHERENT and misfit < _NO_FIT
    refits = [*scan.refits(modes), other] if has_wavefront else []
    radii_um = 2 * np.sqrt([one.moments_um2[:2] for one in profiles])
    beam = Beam(
        caustic=caustic,
        positions_um=positions_um,
        radii_um=radii_um,
        radius_errors_um=2 * moment_errors_um2(profiles)[:, :2] / radii_um,
        basis=scan.basis,
        focus_zero_um=float(scan.basis.waist_at_um.mean()),
        modes=modes / np.linalg.norm(modes),
        refits=np.array([strongest_first(one)[0] / np.linalg.norm(one) for one in refits]) if refits else None,
    )
    # What spoilt most frames may have bent the rest.
    level: Verdict = "doubtful" if len(frames) > 2 * len(profiles) else "good"
    reasons = [Reason("caustic_left_out", level, text) for text in left_out]
    reasons += [*_caustic_faults(beam, profiles), *_field_faults(share, misfit, fit.rival_overlap)]
    blank = np.full((Grid.of(setup.pupil.diameter_px).size,) * 2, np.nan, np.float32)
    bare = replace(
        of_map(blank, setup),
        method="beam",
        iterations=scan.iterations,
        seconds=perf_counter() - start,
        reasons=tuple(reasons),
        sign_verified=setup.diversity.sign_verified,
        coverage=Coverage(),
        beam=replace(beam, fundamental_shares=_fundamental_shares(beam) if has_wavefront else None),
    )
    return analysed(scan.shown_in(bare, modes), setup.analysis.remove_noll)


def check_scan(scanned: Result | None, setup: Setup) -> None:
    """Raises InputError unless a beam of this setup can be followed from that result."""
    if not (scanned and scanned.beam and scanned.beam.coherent) or scanned.verdict == "bad":
        raise InputError("A laser beam is followed from a scan that gave its wavefront: measure one first.")
    if len({(one.optics.wavelength_nm, one.diversity.defocus_key) for one in (scanned.setup, setup)}) > 1:
        raise InputError("The scan has another wavelength or another kind of position: enter the same, or scan again.")


def follow_beam(scanned: Result | None, frame: Array, setup: Setup, arrays: SetupArrays) -> Result:
    """The beam of an earlier scan as one frame shows it now, at the setup's one position.

    The light that enters the lens is taken to keep its profile and to change its wavefront, up to spherical
    aberration, and the camera to stay on its side of the waist.
    """
    from srop_core.methods.beam import Scan

    check_scan(scanned, setup)
    if arrays.reference_rad is not None:
        raise InputError("A reference does not apply to a laser beam: clear it.")
    assert scanned and scanned.beam and scanned.beam.refits is not None
    start, before, z = perf_counter(), scanned.beam, setup.diversity.defocus[0]
    stray_light = any(one.code == _STRAY_LIGHT for one in scanned.reasons)
    profile, caustic, basis = profile_of(frame, setup, arrays, stray_light), before.caustic, before.basis
    # The widths give the waists' new places, and with them modes in which the rest of the change is small.
    angles = basis.angle_rad + np.array([0, math.pi / 2])
    waists_um = np.array([axis.waist_um.value for axis in caustic.axes(basis.angle_rad)])
    growth = 4 * np.array([along(angle) @ profile.moments_um2 for angle in angles]) / waists_um**2
    if min(growth.min() - 1, (((z - basis.waist_at_um) / basis.rayleigh_um) ** 2).min()) < _LEAST_TRACKED_DISTANCE**2:
        raise InputError("The camera is too near the waist to follow the beam: move it two Rayleigh lengths away.")
    moved = replace(basis, waist_at_um=z - np.sign(z - basis.waist_at_um) * basis.rayleigh_um * np.sqrt(growth - 1))
    scan = Scan([profile], np.array([z]), moved)
    modes, *doubts = scan.rephased(before.modes, before.map_half_angle_rad)
    now = np.array([moved.parabolas(one, caustic.origin_um) for one in (modes, *doubts)])
    parabolas = caustic.parabolas + now[0] - basis.parabolas(before.modes, caustic.origin_um)
    caustic = replace(caustic, parabolas=np.concatenate([parabolas, parabolas[0] + now[1:] - now[0]]))
    refits = np.array([*(one[0] for one in doubts), *(modes[0] + _in_phase(scanned.beam.refits, before.modes[0]))])
    beam = replace(before, caustic=caustic, basis=moved, modes=modes, refits=refits)
    reasons, misfit = scanned.faults, scan.misfit(modes)
    if misfit > max(_POOR_FIT, 2 * float(scanned.misfit_history[-1])):
        reasons.append(Reason("caustic_changed", "bad", "The beam no longer has the scan's profile: scan it again."))
    now_seen = replace(
        scanned,
        setup=setup,
        iterations=1,
        seconds=perf_counter() - start,
        reasons=tuple(reasons),
        beam=replace(beam, fundamental_shares=_fundamental_shares(beam)),
    )
    return analysed(scan.shown_in(now_seen, modes), setup.analysis.remove_noll)


def _in_phase(refits: Array, field: Array) -> Array:
    """How each differs from the field, but for a constant phase."""
    return np.array([one * np.exp(1j * np.angle(np.vdot(one, field))) - field for one in refits])


def _caustic_faults(beam: Beam, profiles: Sequence[Profile]) -> Iterator[Reason]:
    caustic, z = beam.caustic, beam.positions_um
    fitted = np.transpose([caustic.radius_um(z, angle) for angle in (0, math.pi / 2)])
    off = (abs(beam.radii_um - fitted) - 2 * beam.radius_errors_um) / beam.radii_um
    if off.max() > _MOST_SCATTER:
        text = f"The width at {z[off.max(1).argmax()]:g} µm lies off the caustic. Check the positions and stray light."
        yield Reason("caustic_scatter", "doubtful", text)
    if profiles[0].narrow:
        text = "Broad light that follows no caustic was taken off, and with it any faint wings. Block the stray light."
        yield Reason(_STRAY_LIGHT, "doubtful", text)
    axes = *caustic.axes(), *caustic.axes(caustic.angle_rad.value)
    least = min((axis.m2 for axis in axes), key=lambda m2: m2.value + 3 * m2.error)
    if least.value + 3 * least.error < 1:
        cause = (
            "The camera has cut off the beam's wings: raise its black level, and expose longer."
            if np.median([one.lost_wings for one in profiles]) > 0.01
            else "Check the wavelength, the pixel size and the unit of the positions, and turn the camera's gamma off."
        )
        yield Reason("caustic_m2", "bad", f"M² reads {least.value:.2f}, and no beam has less than 1. {cause}")
    if (error := max(axis.m2.error / axis.m2.value for axis in axes)) > _MOST_M2_ERROR:
        text = f"M² is uncertain by {error:.0%}. Take more frames, at the waist and far from it, and block stray light."
        yield Reason("caustic_error", "doubtful", text, quantified=True)
    if min(axis.waist_um.value for axis in axes) < _LEAST_RADIUS_PX * min(one.pitch_um for one in profiles):
        yield Reason("caustic_pixels", "doubtful", "The waist covers too few pixels. Focus with a longer lens.")


def _field_faults(share: float, misfit: float, rival_overlap: float) -> Iterator[Reason]:
    if share < _LEAST_COHERENT:
        text = "The beam is a mixture of incoherent modes: it has an M², but no one wavefront."
        yield Reason("incoherent", "doubtful", text)
    elif misfit >= _POOR_FIT:
        outcome = "no wavefront is given" if misfit >= _NO_FIT else "the wavefront is in doubt"
        text = f"No field explains the frames, so {outcome}. The beam may have many modes, flicker, or show fringes."
        yield Reason("misfit", "doubtful", text)
    elif share < _COHERENT:
        text = (
            f"{1 - share:.0%} of the light is not coherent with the rest, whose wavefront is given. Other modes do "
            "that, and so do a wide spectrum, jitter and a camera's blur, which all count in M²."
        )
        yield Reason("incoherent", "doubtful", text)
    elif rival_overlap < 0.9:
        text = (
            "Another field gives the same frames, as a vortex of either hand or a ring of incoherent modes does. "
            "A weak cylinder lens in the beam tells them apart."
        )
        yield Reason("ambiguous", "doubtful", text)


def _far_fields(beam: Beam) -> tuple[Array, Array, Array]:
    """Of each of the beam's samples, with u and v of their points."""
    basis, modes = beam.basis, hermite_gauss(axis := beam.basis.axis(96), beam.basis.orders)
    u, v = np.meshgrid(axis, axis)
    return modes @ (beam.samples * basis.gouy(-math.inf)) @ modes.T * np.exp(1j * basis.far_astigmatism_rad(u, v)), u, v


def _best_overlap(beam: Beam, fields: Array, u: Array, v: Array, gaussian: bool) -> Array:
    """Each field's squared overlap with the spherical wave, or round Gaussian mode, that suits the first one best."""
    from scipy.optimize import minimize

    aspect = math.sqrt(beam.basis.half_angles_rad[0] / beam.basis.half_angles_rad[1])
    x, y = u[0] * aspect, v[:, 0] / aspect  # on one scale

    def overlaps(unknowns: Array, some: Array) -> Array:
        focus, tilt_x, tilt_y, log_width, shift_x, shift_y = unknowns
        square = 1j * focus - gaussian * math.exp(-2 * np.clip(log_width, -3, 3))
        across, down = (np.exp(square * (t - at) ** 2 + 1j * tilt * t) for t, at, tilt in
                        ((x, shift_x * gaussian, tilt_x), (y, shift_y * gaussian, tilt_y)))  # fmt: skip
        norm = np.linalg.norm(across) * np.linalg.norm(down) + 1e-100 if gaussian else 1.0
        return abs(down @ some @ across / norm) ** 2

    starts = []
    for focus in np.linspace(-1, 1, 21) * (1.5 + np.ptp(beam.basis.waist_at_um) / beam.basis.rayleigh_um.min()):
        spot = abs(np.fft.fft2(fields[0] * np.exp(1j * focus * (x**2 + y[:, None] ** 2))))
        row, column = np.unravel_index(spot.argmax(), spot.shape)
        tilts = (-math.tau * np.fft.fftfreq(len(t), t[1] - t[0])[at] for t, at in ((x, column), (y, row)))
        starts.append(np.array([focus, *tilts, 0, 0, 0]))
    start = max(starts, key=lambda one: float(overlaps(one, fields[0])))
    return overlaps(minimize(lambda one: -overlaps(one, fields[0]), start, tol=1e-4).x, fields)


def _fundamental_shares(beam: Beam) -> Array:
    fields, u, v = _far_fields(beam)
    return _best_overlap(beam, fields * (u[0, 1] - u[0, 0]), u, v, gaussian=True)


def analysed(result: Result, remove_noll: Sequence[int]) -> Result:
    """A beam's result less these terms, with its figures, verdict and checks renewed."""
    assert result.beam
    setup = result.setup.changed(analysis={"remove_noll": sorted({*remove_noll})})
    result = replace(result, setup=setup)
    result = _with_wavefront(result, result.beam) if result.beam and result.beam.coherent else result
    reasons = [one for one in result.reasons if one.code not in ("not_applied", "uncertain")]
    if (result.error_rad or 0) > _MOST_ERROR_RAD:
        text = "The wavefront hangs on single frames. Take more, within two Rayleigh lengths of the waist."
        reasons.append(Reason("uncertain", "doubtful", text, quantified=True))
    tables = [(getattr(setup, name), key) for name, keys in _NOT_FOR_BEAMS.items() for key in keys]
    if labels := [specs(table)[key].label for table, key in tables if getattr(table, key) != getattr(type(table), key)]:
        reasons.append(Reason("not_applied", "doubtful", f"Not applied to a laser beam: {', '.join(labels)}."))
    result = replace(result, reasons=tuple(reasons), verdict=worst(*(one.level for one in reasons)))
    return replace(result, checks=checks(result))


def _with_wavefront(result: Result, beam: Beam) -> Result:
    """Each mean and each fit is weighted by the intensity. The map is at best focus."""
    basis, grid, last = beam.basis, Grid.of(result.setup.pupil.diameter_px), result.setup.solver.last_noll
    scales = basis.half_angles_rad / beam.map_half_angle_rad
    u, v = basis.scaled(grid.x, grid.y, scales)
    fields = basis.profile(beam.samples, -math.inf, u, v)
    light = abs(fields[0]) ** 2
    lit = (grid.rho <= 1) & (light > LIT * light.max())
    weights = light[lit] / light[lit].sum()
    smooth = unwrapped(wrapped := np.where(lit, np.angle(fields[0]), np.nan))
    phase = ((wrapped if smooth is None else smooth) + basis.far_astigmatism_rad(u, v))[lit]
    changes = fields[:, lit] * fields[0, lit].conj()
    phases = phase + np.angle(changes * changes.sum(1, keepdims=True).conj())

    removed = sorted({1, 2, 3, 4, *result.setup.analysis.remove_noll})
    terms = zernike.basis(max(last, *removed), grid)[:, lit].astype(float)

    def fit(nolls: Sequence[int], values: Array) -> Array:
        # An oblong beam leaves high orders undetermined: a slight ridge gives what is in doubt to the lower ones.
        some, ridge = terms[np.subtract(nolls, 1)], [1e-6 * max(zernike.orders(noll)[0] - 2, 0) ** 4 for noll in nolls]
        return np.linalg.solve(some * weights @ some.T + np.diag(np.add(ridge, 1e-12)), some * weights @ values.T).T

    def on_map(values: Array) -> Array:
        whole = np.full(lit.shape, np.nan, np.float32)
        whole[lit] = values
        return whole

    taken = fit(removed, phases)
    flat = phases - taken @ terms[np.subtract(removed, 1)]
    listed = fit(range(1, last + 1), flat)
    plane_um = result.setup.analysis.focal_plane_um
    shift_um = basis.waist_at_um.mean() - (beam.focus_zero_um if plane_um is None else plane_um)
    focus_rad = taken[:, 3] + shift_um * math.pi * beam.map_half_angle_rad**2 / (basis.wavelength_um * math.sqrt(12))
    listed[:, :3] = 0  # each frame is centred, so pointing is not known
    listed[:, 3] += focus_rad * (4 not in result.setup.analysis.remove_noll)
    rim_error = max(axis.divergence_mrad.error / axis.divergence_mrad.value for axis in beam.caustic.axes())
    orders = np.array([zernike.orders(noll)[0] for noll in range(1, last + 1)])
    listed = np.array([*listed, listed[0] * (1 + rim_error) ** orders])
    rms = Estimate.of(np.sqrt(flat**2 @ weights))
    error_rad = math.sqrt(np.sum((flat - flat[0]) ** 2 @ weights))

    far, u, v = _far_fields(beam)
    place = (u * scales[0] + 1j * v * scales[1]) * np.exp(1j * basis.angle_rad)
    gone = sum(rad * zernike.term(j, place.real, place.imag) for j, rad in zip(removed[4:], taken[0, 4:], strict=True))
    far = far * np.exp(-1j * gone)
    near = u**2 / basis.m2[0] + v**2 / basis.m2[1] < _STREHL_RADII**2
    far *= near & (abs(far[0]) > _ABOVE_NOISE * abs(far[0]).max())
    strehl = Estimate.of(_best_overlap(beam, far / abs(far).sum((1, 2), keepdims=True), u, v, gaussian=False))
    return replace(
        result,
        phase_rad=on_map(wrap(flat[0]) if smooth is None else flat[0]),
        absolute_rad=on_map(phase),
        wrapped=smooth is None,
        refocus_rad=float(focus_rad[0]),
        amplitude=on_map(np.sqrt(weights / weights.max())),
        rms_rad=rms.value,
        rms_error_rad=max(rms.error, math.hypot(rms.value, error_rad) - rms.value),
        pv_rad=float(np.ptp(flat[0])),
        strehl=strehl.value,
        strehl_at_best_focus=strehl.value,
        strehl_error=math.hypot(strehl.error, _STREHL_ERROR * strehl.value),
        error_rad=error_rad,
        own_error_rad=error_rad,
        zernike=terms_of(np.linalg.norm(listed - listed[0], axis=0), listed[0].tolist(), result.nm_per_rad),
    )
