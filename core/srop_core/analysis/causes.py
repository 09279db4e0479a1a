"""The error budget: everything that may have moved the map, each with its size, its name and its cure.

A cause's size is the RMS error that it is expected to add. The factors were set on the randomised benches of
tests/benchmarks/stated_error.py, and checked on other seeds and on measured frames.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from srop_core.analysis.symptoms import Symptoms, misorientation
from srop_core.arrays import Mask
from srop_core.frames.measurement import Measurement
from srop_core.optics.geometry import LEAST_DEFOCUS_RAD, defocus_advice, defocus_rad, rad_per_unit
from srop_core.optics.held import calibration_in_use, changed_optics
from srop_core.optics.pupil import Bench
from srop_core.optics.twin import symmetry
from srop_core.settings import METHODS
from srop_core.solution import HIDDEN, Solution, Uncertainty

DOUBTFUL_RAD, BAD_RAD = 0.1, 0.4  # for a fault whose harm cannot be measured: enough for that verdict
_MISFIT = (4.0, 2.0)  # rad for each share of the field that is unexplained, from one plane and from a pair
_WHITE = 0.3  # of that, where the fit left no structure: the excess is then noise that the camera's model lacks
_UNSEEN = (0.9, 0.3)  # and for each share that the noise could hide: most optics hide far less than they could
_UNSEEN_DEFECTS = (0.05, 0.03)  # of the detection limit: what two or three unseen pits that high would add
_TALLEST_RAD = 1.2  # taller defects scatter hardly more light
_SHADING = (2.5, 0.1)  # rad for each share of amplitude that a screen has taken, which may have been phase
_COVERED = (0.07, 0.0)  # of a screen's phase: one plane shows only half of a rough pupil
_BLUR = (0.15, 0.02)  # rad for each λ·F of Gaussian blur, which stands for things that are not Gaussian
_SOFT_SCREENS = (0.6, 0.1)  # and of any fitted blur beside screens, since each can pass for the other
_PLAIN_BLUR, _FULL_BLUR = 0.15, 0.5  # λ·F: a pixel's own cross-talk, and where the fit would have seen another shape
_CAMERA = 1.2  # rad for each share by which pixels stray from the model, as under a response that is not straight
_WEAKLY_HELD = 30.0  # times the photon limit: past this, more light would not help
_RIVAL = 0.7  # of the distance to a map that fits as well, as if either could be the true one
_DARK, _BLOCKED = 0.4, 0.02  # the loss of amplitude that makes a pixel dark, and the share of such pixels that matters
_FAINT = 0.1  # of the declared amplitude: dark, even as part of a smooth beam or of a calibration
_VOID = 0.7  # the loss of amplitude past which a pixel shows no phase
_VOID_RAD = 0.25  # of the defects that may lie where no light passes
_HIGH_NA_RAD = 0.02  # at the steepest rays: dipoles and depth too slight to be fitted
_CUT, _BLACK, _MOST_HIDDEN = 0.08, 0.3, 0.93  # of the spot's brightness, of all pixels, and of the light
_MISTYPED_SCALE, _MISTYPED_DEFOCUS = 0.12, 2.5  # a logarithm, and a ratio
_SCALE_TOLERANCE = 0.045  # a logarithm: focal lengths and stops are known to a few percent, and no worse
_CALIBRATED_TOLERANCE = 0.02  # the same against a calibration, from which single measured frames stray by up to 1.3 %
_BLIND = 0.03  # of the field: where noise can hide this much, a misfit is likely the noise model's
_BLACK_RAD = 0.05  # that the lost rings can cost without a misfit
_DIM_RIM_RAD = 0.015  # for each factor of e by which the rim is darker than declared
_STRUCTURED = 2.0  # a tempering that calls for a cause
_NON_LINEAR = "The counts are not in proportion to the light. Turn off the camera's gamma."
_TOO_DIM = "Too little light: noise leaves the map uncertain. Expose for longer, or average frames."
_SCENE_NOISE = 1.2  # times the covariance's, which leaves out what the taper does
_SCENE_MISFIT = 0.6  # rad for each share of a scene's signal that is unexplained
_SCENE_CLIPPED = 0.001  # of the pixels: a scene's cannot be left out, as a spot's are
_SCANNED_PLANES, _SECTIONED = 5, 0.25  # a stack whose ends have less of the light than this has lost it
_OTHER_SIDE = "Add a frame from the other side of focus."
_SECOND_LOOKS = {  # the cure for what more knowledge of the bench would settle: from one plane, and if calibrated
    (True, True): _OTHER_SIDE,
    (True, False): "Calibrate the bench, or add a frame from the other side of focus.",
    (False, True): "Take more frames through focus.",
    (False, False): "Calibrate the bench.",
}


class Cause(NamedTuple):
    """One line of the budget."""

    code: str
    rad: float
    text: str
    root: bool = False  # it explains all other symptoms, whose hints would only mislead
    remark: bool = False  # it is worth a note even where it does no harm
    guessed: bool = False  # its harm cannot be measured, and `rad` is only enough for the verdict

    @property
    def quantified(self) -> bool:
        return not (self.root or self.guessed)


class Case:
    """A method's answer, with all that is known of its bench and its frames. `calibration` is what the model held."""

    def __init__(self, bench: Bench, measurement: Measurement, solution: Solution) -> None:
        self.bench, self.setup, self.solution, self.evidence = bench, bench.setup, solution, solution.evidence
        self.measurement, self.one_plane = measurement, symmetry(bench).has_twin
        self.calibration = held = calibration_in_use(bench) if self.evidence or solution.scene else None
        self.sign_verified = self.setup.diversity.sign_verified or bool(held and held.sign_verified)
        self.second_look = _SECOND_LOOKS[self.one_plane, bool(held)]
        if self.evidence:
            self.measurement = replace(measurement, gain_e_per_adu=self.evidence.gain_e_per_adu)

    @cached_property
    def symptoms(self) -> Symptoms:
        """Of a spot."""
        return Symptoms(self.measurement, self.solution, self.bench.geometry.sampling)

    def by_planes(self, factors: tuple[float, float]) -> float:
        """The second factor is for a pair. More planes check each other better still."""
        planes = len({*zip(*self.setup.diversity.by_frame.values(), strict=True)})
        return factors[0] if self.one_plane else factors[1] * math.sqrt(2 / max(planes, 2))

    def aperture_seen(self) -> tuple[float, bool]:
        """The diameter that the image's scale implies over the expected one, and whether that contradicts the setup.

        A calibration that agrees with the setup says more exactly what to expect.
        """
        error, tolerance = math.log(self.evidence.scale) if self.evidence else 0.0, _SCALE_TOLERANCE
        if self.evidence and self.calibration:
            calibrated = next((one.values[0] for one in self.calibration.properties if one.name == "scale"), 0.0)
            if abs(calibrated) <= tolerance:
                error, tolerance = error - calibrated, _CALIBRATED_TOLERANCE
        return math.exp(-error), abs(error) > tolerance

    def unlit_pixels(self) -> Mask | None:
        """Where the declared aperture passes too little light to show its phase, but for a rim within the tolerance."""
        if (opacity := self.solution.opacity) is None:
            return None
        declared = self.bench.amplitude(grid := self.bench.grid)
        faint = self.solution.amplitude < _FAINT * declared / declared.max()
        return ((opacity > _DARK) | faint) & self.bench.inside() & (grid.rho < 1 - _SCALE_TOLERANCE)


def causes(case: Case) -> list[Cause]:
    """Root causes come in the order of their likelihood. The sum is at least what the answer has been seen to move."""
    if case.solution.scene:
        budget = list(_scene(case, case.solution.scene.unexplained))
        text = "Parts of the scene give different maps. Choose a flat patch with even detail."
    else:
        tests = _calibration, _scanned, _scale, _defocus, _counts, _light, _fit, _pupil
        budget = [cause for test in tests for cause in test(case)]
        text = f"The map depends on what is assumed of the pupil. {case.second_look}"
    spread_rad = case.solution.uncertainty.spread_rad if case.solution.uncertainty else 0.0
    return [*budget, Cause("uncertain", math.sqrt(max(spread_rad**2 - sum(one.rad**2 for one in budget), 0)), text)]


def _scene(case: Case, unexplained: float) -> Iterator[Cause]:
    """A scene shows none of a spot's symptoms, so its budget is the fit's own."""
    uncertainty = case.solution.uncertainty or Uncertainty(smooth_rad=BAD_RAD)
    text = "The object has too little fine detail above the noise. Choose a sharper one, or expose for longer."
    yield Cause("little_detail", _SCENE_NOISE * uncertainty.smooth_rad, text)
    text = "The frames are not of one object. Keep it still and flat, and check the defocus."
    yield Cause("misfit", _SCENE_MISFIT * unexplained, text)
    text = "Another map fits about as well. Add a frame at another defocus."
    yield Cause("ambiguous", _RIVAL * uncertainty.rival_rad, text)
    if (clipped := case.measurement.saturated.mean()) > _SCENE_CLIPPED:
        text = f"{clipped:.1%} of the pixels are saturated. Shorten the exposure."
        yield Cause("saturated", DOUBTFUL_RAD, text, guessed=True)


def _calibration(case: Case) -> Iterator[Cause]:
    moved = misorientation(case.solution.phase_rad, case.solution.amplitude, case.bench) if case.evidence else ""
    if moved and not case.calibration:
        text = f"The map is like the reference {moved}. Check how both lie, or measure the reference again."
        yield Cause("orientation", DOUBTFUL_RAD, text, root=True)
    if (calibration := case.bench.arrays.calibration) is None:
        return
    day, file = calibration.date[:10], case.setup.bench.calibration_file
    if changed := changed_optics(calibration, case.setup):
        text = f"The calibration of {day} is of another {' and '.join(changed)}, and was not used. Calibrate again."
        yield Cause("calibration", DOUBTFUL_RAD, text, root=True)
    elif not case.calibration:
        yield Cause("calibration", 0, "This method takes the setup at its word, and not the calibration.", remark=True)
    elif moved:
        text = f"The frames fit the calibration of {day} better {moved}: the camera has moved. Calibrate again."
        yield Cause("calibration", DOUBTFUL_RAD, text, root=True)
    elif not file or file != case.setup.analysis.reference_file:
        error_rad = calibration.error_rad
        text = f"The calibration of {day} is itself uncertain by {error_rad:.2g} rad. Repeat it with more light."
        # The terms are fitted anew, so only the finer part is inherited. It cancels from the change since then.
        yield Cause("calibration", calibration.fine_error_rad, text)


def _scanned(case: Case) -> Iterator[Cause]:
    """Defocus only spreads a camera's light. Behind a pinhole, or by two photons, it takes most of it away."""
    measurement, defocus = case.measurement, np.array(defocus_rad(case.setup))
    if len(set(defocus)) < _SCANNED_PLANES or not case.evidence or case.evidence.explained:
        return
    signal = measurement.signal_adu * (measurement.usable | measurement.saturated)
    light = (signal * (signal > 3 * measurement.dark_noise_adu)).sum((1, 2))[defocus.argsort()]
    if max(light[0], light[-1]) < _SECTIONED * light.max():
        text = (
            "The light fades on both sides of focus, as in a confocal or two-photon stack, whose spots are not those "
            "of the pupil. Image the bead on a camera, with the pinhole wide open."
        )
        yield Cause("scanned", BAD_RAD, text, root=True)


def _scale(case: Case) -> Iterator[Cause]:
    if case.setup.optics.pixel_aspect != 1 and not case.evidence:
        yield Cause("scale", DOUBTFUL_RAD, "This method takes the pixels to be square: use auto.", root=True)
    ratio, contradicts = case.aperture_seen()
    size, cure = ("larger", "Unclip the beam, or correct") if ratio < 1 else ("smaller", "Correct")
    text = f"The image is {abs(1 / ratio - 1):.0%} {size} than declared. "
    text += f"{cure} the wavelength, the pixel size or the f-number."
    if (error := abs(math.log(ratio))) > _MISTYPED_SCALE:
        yield Cause("scale", max(DOUBTFUL_RAD, 0.7 * error), text, root=True)
    elif contradicts:  # the map is right, of whatever aperture was lit
        yield Cause("scale", 0, text, remark=True)


def _defocus(case: Case) -> Iterator[Cause]:
    declared = np.array(defocus_rad(case.setup))
    found = declared + (case.evidence.focus_rad if case.evidence else 0)
    stated, seen = float(abs(declared).max()), float(abs(found).max())
    if case.one_plane and seen >= LEAST_DEFOCUS_RAD and abs(math.log(case.aperture_seen()[0])) <= _MISTYPED_SCALE:
        if max(stated, seen) > max(_MISTYPED_DEFOCUS * min(stated, seen), 2 * LEAST_DEFOCUS_RAD):
            unit, per_unit = case.setup.diversity.defocus_unit, abs(rad_per_unit(case.setup))
            text = f"The frame looks defocused by {seen / per_unit:.3g} {unit}, not {stated / per_unit:.3g} {unit}."
            yield Cause("defocus", BAD_RAD, f"{text} Enter the true defocus, with its sign.", root=True)
        elif case.calibration and found.mean() * declared.mean() < 0:
            text = "The frame fits the calibration only on the other side of focus. Change the sign of the defocus."
            yield Cause("defocus", BAD_RAD, text, root=True)
    if symmetry(case.bench).ambiguous or (case.one_plane and seen < LEAST_DEFOCUS_RAD <= stated):
        phase, inside = case.solution.phase_rad, case.bench.inside() & case.bench.inside()[::-1, ::-1]
        even_rad = float(np.std((phase + phase[::-1, ::-1])[inside])) / 2 if inside.any() else 0.0
        text = f"Too little defocus: the signs of astigmatism and spherical are a guess. {defocus_advice(case.setup)}"
        yield Cause("little_defocus", math.hypot(2 * _RIVAL * even_rad, DOUBTFUL_RAD), text, root=True)


def _counts(case: Case) -> Iterator[Cause]:
    measurement, symptoms, evidence = case.measurement, case.symptoms, case.evidence
    # The paper's random pixels scatter light everywhere, and its methods expect that.
    if (evidence or symptoms.unexplained > 0.01) and symptoms.edge_brightness() > _CUT:
        shape, origin = np.array(measurement.counts_adu.shape[1:]), np.array(measurement.origin_px)
        if (origin == 0).any() or (origin + shape == measurement.frame_shape).any():
            text = "The frame's edge cuts the spot. Centre it, or widen the camera's region."
        else:
            text = "The crop's edge is lit. Widen the crop if that is the spot's own light, and narrow it if not."
        yield Cause("spot_cut", DOUBTFUL_RAD, text, guessed=True)
    if count := int(measurement.saturated.sum()):
        share = symptoms.saturated_share
        text = f"{count} saturated pixels, with {100 * share:.0f} % of the light, were left out."
        if share > (_MOST_HIDDEN if evidence and evidence.wings_agree else HIDDEN):
            yield Cause("saturated", DOUBTFUL_RAD, f"{text} Shorten the exposure.", guessed=True)
        else:
            yield Cause("saturated", 0, text, remark=True)
    if case.setup.camera.read_noise_e != 0 and symptoms.black_share() > _BLACK:  # 0 counts photons
        text = "The faint rings are lost in the lowest count. Raise the camera's black level, or record more bits."
        yield Cause("black_clipped", _BLACK_RAD, text, remark=True)
    if evidence and evidence.tempering > _STRUCTURED and symptoms.compresses():  # several planes can nearly fit a gamma
        yield Cause("non_linear", 2 * DOUBTFUL_RAD, _NON_LINEAR, root=True)


def _light(case: Case) -> Iterator[Cause]:
    solution, measurement, geometry = case.solution, case.measurement, case.bench.geometry
    # At best each unknown is seen by its share of the light, against shot and dark noise together.
    dark_e2 = (measurement.dark_noise_adu * measurement.gain_e_per_adu) ** 2 * measurement.usable.size
    light_e, uncertainty = max(case.symptoms.light_e, 1e-30), solution.uncertainty
    photon_rad = math.sqrt(solution.unknowns / light_e * (1 + dark_e2 / light_e))
    size = math.hypot(uncertainty.smooth_rad, uncertainty.fine_rad) if uncertainty else photon_rad
    noise_rad = min(size / math.sqrt(case.evidence.tempering if case.evidence else 1), _WEAKLY_HELD * photon_rad)
    hidden = case.by_planes(_UNSEEN) * case.symptoms.unseen if case.evidence else 0.0
    if not (case.evidence and case.evidence.shape == "rough"):  # whose map holds the defects that it cannot list
        hidden = max(hidden, case.by_planes(_UNSEEN_DEFECTS) * min(solution.detection_limit_rad or 0, _TALLEST_RAD))
    yield Cause("too_dim", math.hypot(noise_rad, hidden), _TOO_DIM)
    text = f"The frames leave the bench, and so the map, uncertain. {case.second_look}"
    steep_rad = _HIGH_NA_RAD * geometry.rim_sine**2
    yield Cause("uncertain", math.hypot(math.sqrt(max(size**2 - noise_rad**2, 0)), steep_rad), text)


def _fit(case: Case) -> Iterator[Cause]:
    symptoms, solution, evidence = case.symptoms, case.solution, case.evidence
    method = METHODS[case.setup.solver.method]
    if not method.fits_bench:
        cure = "This method needs an exact setup: use auto, which calibrates itself."
    elif not method.finds_defects:
        cure = "If the pupil has defects or fine structure, use auto."
    else:
        cure = "Look for stray light." if case.calibration else "Calibrate the bench, and look for stray light."
    share = symptoms.unexplained * math.sqrt(max(1 - symptoms.saturated_share, 0))  # of all the light
    share *= _WHITE if evidence and evidence.explained else 1
    misfit_rad = math.hypot(case.by_planes(_MISFIT) * share, _CAMERA * evidence.model_error if evidence else 0)
    rival_rad = solution.uncertainty.rival_rad if solution.uncertainty else 0.0
    if evidence and symptoms.unseen > max(_BLIND, symptoms.unexplained / 2):
        yield from (Cause("too_dim", rad, _TOO_DIM) for rad in (misfit_rad, _RIVAL * rival_rad))
    else:
        text = f"The model misses the frame by {100 * symptoms.unexplained:.1f} % beyond its noise. {cure}"
        yield Cause("misfit", misfit_rad, text)
        text = f"A map that differs by {rival_rad:.2g} rad RMS fits about as well. {case.second_look}"
        yield Cause("ambiguous", _RIVAL * rival_rad, text)
    if evidence and evidence.ray_misfit is not None:
        text = "The spot is too large for waves, so rays were fitted, which show no defects. Defocus less for those."
        yield Cause("rays", 0, text, remark=True)
    all_free = not evidence and solution.unknowns > 0.8 * case.bench.inside().sum()
    if all_free and case.one_plane and symptoms.chi_squared > 0.01:
        text = "With every pixel free, one frame fits many maps. Use auto, or add a frame at another defocus."
        yield Cause("ambiguous", DOUBTFUL_RAD, text, root=True)


def _pupil(case: Case) -> Iterator[Cause]:
    solution, evidence, inside = case.solution, case.evidence, case.bench.inside()
    if evidence is None:
        return
    lost = np.zeros(inside.shape) if solution.opacity is None else solution.opacity
    if (blocked := float(np.mean(lost[inside] > _DARK))) > _BLOCKED:
        from scipy.ndimage import binary_erosion

        text = (
            f"About {100 * blocked:.0f} % of the declared aperture passes little light, so the map is a guess there. "
            "Unclip the beam, or declare the obscuration or a mask."
        )
        # Terms reach across, and their covariance knows how well. But nothing shows where a narrowed pupil lies.
        deep = binary_erosion((lost > _VOID) | ~inside)[inside].mean()  # beside light, a screen reaches across too
        guess_rad = math.hypot(_VOID_RAD, evidence.spread_rad) * math.sqrt(deep) * (evidence.shape != "smooth")
        slopes = np.square(np.gradient(solution.phase_rad, case.bench.grid.pitch))
        slope_rad = math.sqrt(slopes[:, inside].mean())  # along one direction, as is the shift
        shift_rad = slope_rad * (blocked - _BLOCKED) * ("oval" in evidence.components)
        yield Cause("aperture", math.hypot(guess_rad, shift_rad), text, remark=True)
    text = f"The pupil's light seems mottled by {2 * evidence.mottle:.0%}, which mimics phase. {case.second_look}"
    yield Cause("illumination", case.by_planes(_SHADING) * evidence.mottle, text)
    text = f"The wavefront has more structure than one defocus can pin down. {_OTHER_SIDE}"
    yield Cause("rough", case.by_planes(_COVERED) * evidence.spread_rad, text)
    text = "The defects are finer than the frame resolves, so their heights are too low. Raise the map size."
    yield Cause("unresolved", evidence.unresolved_rad, text)
    if abs(math.log(rim := evidence.rim_intensity)) > math.log(10):
        text = f"The rim has {rim:.2g} times the declared intensity. Expand the beam, or declare the lit diameter."
        yield Cause("fall_off", _DIM_RIM_RAD * abs(math.log(rim)), text, remark=True)
    blur_px = max(evidence.blur, evidence.softness) * case.bench.geometry.sampling
    cure = case.second_look if case.one_plane else "Damp vibration."
    text = f"The image is blurred by {blur_px:.1f} px RMS, which hides fine structure. {cure}"
    alone = case.by_planes(_BLUR) * (min(evidence.blur, _FULL_BLUR) - _PLAIN_BLUR)
    beside_screens = case.by_planes(_SOFT_SCREENS) * (min(evidence.softness, 2 * _FULL_BLUR) - _PLAIN_BLUR)
    yield Cause("blur", max(alone, beside_screens, 0), text)


def root_of_misfit(case: Case) -> Cause | None:
    """A fault that shows first as a misfit or as a strange pupil, and so adds no error of its own. Costly to test."""
    if not (case.evidence and "ghost" in case.evidence.components) and (echo_px := case.symptoms.echo_px()):
        text = f"A second spot lies {echo_px:.0f} px from the first. Block it, or pick one spot and crop."
        return Cause("second_spot", 0, text, root=True)
    return Cause("non_linear", 0, _NON_LINEAR, root=True) if case.symptoms.compresses() else None
