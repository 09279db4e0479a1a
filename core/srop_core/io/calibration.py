"""The calibration file, and the arrays of all the files that a setup names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.archive import ArchiveFormat
from srop_core.io.atomic import PathLike
from srop_core.io.images import Ambiguous, Choice, FrameStack, open_frames
from srop_core.io.maps import load_phase_rad, load_reference
from srop_core.io.session import restored, stored
from srop_core.optics.grid import Grid
from srop_core.optics.held import of_calibration
from srop_core.settings import Provenance, Setup, SetupArrays
from srop_core.settings.setup import Calibration

CALIBRATION_ENDING = ".npz"
_FILE = ArchiveFormat("bench calibration", "srop_calibration.npy", 1, "choose a file that srop calibrate wrote")


def is_calibration(path: PathLike) -> bool:
    return _FILE.matches(path)


def check_calibration_name(path: PathLike) -> None:
    if Path(path).suffix.lower() != CALIBRATION_ENDING:
        raise InputError(f"{path} is no name for a calibration: end it in {CALIBRATION_ENDING}.")


def save_calibration(calibration: Calibration, path: PathLike) -> None:
    maps = {"phase_rad": calibration.phase_rad, "amplitude": calibration.amplitude}
    _FILE.write(path, {key: value for key, value in stored(calibration, {}).items() if key not in maps}, maps)


def load_calibration(path: PathLike) -> Calibration:
    with _FILE.open(path) as archive:
        maps = {"phase_rad": "phase_rad.npy", "amplitude": "amplitude.npy"}
        calibration: Calibration = restored(archive.header | maps, Calibration, archive)
        phase, amplitude = calibration.phase_rad, calibration.amplitude
        square = phase.shape == amplitude.shape == (len(phase),) * 2 and 8 <= calibration.diameter_px <= len(phase)
        if not (square and np.isfinite(phase + amplitude).all() and amplitude.max() > 0):
            raise ValueError("its maps are not a pupil")
        restored(calibration.tables, Setup, archive)
        return calibration


class _Source(NamedTuple):
    table: str
    key: str
    wanted: Callable[[Any], bool] = lambda table: True


_SOURCES = {
    "mask": _Source("pupil", "mask_file", lambda pupil: pupil.shape == "mask"),
    "illumination": _Source("pupil", "illumination_file", lambda pupil: pupil.illumination == "measured"),
    "diversity_rad": _Source("diversity", "map_file"),
    "dark_adu": _Source("camera", "dark_file"),
    "flat_adu": _Source("camera", "flat_file"),
    "initial_rad": _Source("solver", "initial_phase_file", lambda solver: solver.initial_phase == "file"),
    "reference_rad": _Source("analysis", "reference_file"),
    "calibration": _Source("bench", "calibration_file"),
    "sample_rad": _Source("simulation", "map_file", lambda scene: scene.sample == "map"),
}


def load_arrays(
    setup: Setup,
    earlier: tuple[Setup, SetupArrays] | None = None,
    choice: Choice = Choice(),  # noqa: B008
) -> SetupArrays:
    """The arrays of the setup's files.

    Where `earlier` named the same file, or none, its array is kept: a session runs without the files it was made from.
    `choice` is that of the camera's frames, and serves for a dark or flat file that is ambiguous too.
    """
    arrays: dict[str, Any] = {}
    for name, source in _SOURCES.items():
        path = _path(setup, source)
        before = _path(earlier[0], source) if earlier else None
        same = {*path} <= {*before} if path and before else path == before  # picked frames name fewer maps
        kept = getattr(earlier[1], name) if earlier and same else None
        recoloured = earlier and earlier[0].optics.wavelength_nm != setup.optics.wavelength_nm
        if kept is not None and not (recoloured and name.endswith("_rad") and path and Path(path[0]).is_file()):
            arrays[name] = kept
            if earlier and name == "reference_rad":
                arrays["reference_provenance"] = earlier[1].reference_provenance
            if earlier and name == "diversity_rad":
                arrays["diversity_files"] = earlier[1].diversity_files
        elif path:
            try:
                if name == "calibration":
                    arrays[name] = load_calibration(path[0])
                elif name == "reference_rad":
                    arrays[name], arrays["reference_provenance"] = _reference(path[0], setup)
                elif len(path) > 1:
                    arrays[name], arrays["diversity_files"] = _maps_rad(path, setup), path
                elif name.endswith("_rad"):
                    arrays[name] = _map_rad(path[0], setup)
                else:
                    arrays[name] = _mean_frame(path[0], choice if source.table == "camera" else Choice())
            except Ambiguous as error:
                raise InputError(
                    f"{source.key}: {error.path} {error.cause}: save the one grey image that is meant."
                ) from None
            except InputError as error:
                raise InputError(f"{source.key}: {error}") from None
    return SetupArrays(**arrays)


def _path(setup: Setup, source: _Source) -> tuple[str, ...]:
    """The files of one key: none, one, or one a frame."""
    table = getattr(setup, source.table)
    value = getattr(table, source.key) if table is not None and source.wanted(table) else None
    return (value,) if isinstance(value, str) else value or ()


def _reference(path: str, setup: Setup) -> tuple[Array, Provenance]:
    """A calibration serves as well as an exported map."""
    if not is_calibration(path):
        return load_reference(path, setup.optics.wavelength_nm, setup.analysis.path_per_height)
    calibration, diameter_px = load_calibration(path), setup.pupil.diameter_px
    then = Setup.from_dict(calibration.tables).changed(pupil={"diameter_px": diameter_px})
    held = path == setup.bench.calibration_file  # then its error is in both maps, and cancels
    return of_calibration(calibration).phase_rad(Grid.of(diameter_px)), Provenance(
        wavelength_nm=then.optics.wavelength_nm,
        verdict="good" if held else calibration.verdict,
        setup=then,
        error_rad=0.0 if held else calibration.error_rad,
        sign_verified=calibration.sign_verified,
        scatter_rad=calibration.scatter_rad,
        stray_rad=calibration.stray_rad,
    )


def _map_rad(path: str, setup: Setup) -> Array:
    return load_phase_rad(path, setup.optics.wavelength_nm, setup.analysis.path_per_height)


def _maps_rad(paths: tuple[str, ...], setup: Setup) -> Array:
    maps = [_map_rad(path, setup) for path in paths]
    for path, phase_rad in zip(paths, maps, strict=True):
        if phase_rad.shape != maps[0].shape:
            raise InputError(f"{path} is not of the same size as {paths[0]}: save all the maps alike.")
    return np.array(maps)


def _mean_frame(path: str, choice: Choice) -> Array:
    try:
        stack = open_frames(path, Choice(choice.dataset if choice.dataset in ("linear", "stored") else None))
    except Ambiguous:
        stack = open_frames(path, choice)
    with stack:
        total = np.zeros(stack.shape[1:])
        with np.errstate(invalid="ignore", over="ignore"):
            for index in range(len(stack)):
                total += stack.read([index])[0]
    if not np.isfinite(total).any():
        raise InputError(f"{path} holds no numbers, only NaN: save it again.")
    return (total / len(stack)).astype(np.float32)


def check_flat_rows(stack: FrameStack, setup: Setup) -> None:
    """Refuses a flat that may be upside down: unlike a dark's pattern, its shading hides in the spot.

    Two FITS files that both leave their row order open are taken to come from one program.
    """
    if not setup.camera.flat_file:
        return
    try:
        flat = open_frames(setup.camera.flat_file)
    except InputError:  # loading it will say why
        return
    flat.close()
    if _lacks_row_order(flat) != _lacks_row_order(stack):
        path = (flat if _lacks_row_order(flat) else stack).paths[0]
        raise InputError(
            f"{path} gives no ROWORDER, so flat_file may be upside down against the frames: add that card, or rename "
            f"it {path.stem}.bottom-up{path.suffix} if DS9 shows it upright, else {path.stem}.top-down{path.suffix}."
        )


def _lacks_row_order(stack: FrameStack) -> bool:
    return bool(stack.header.get("rows_in_doubt"))
