"""The calibration file, and the arrays of all the files that a setup names."""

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
from srop_core.text import naming

CALIBRATION_ENDING = ".npz"
_FILE = ArchiveFormat("bench calibration", "srop_calibration.npy", 1, "choose a file that srop calibrate wrote")


def is_calibration(path: PathLike) -> bool:
    return _FILE.matches(path)


def check_calibration_name(path: PathLike) -> None:
    if Path(path).suffix.lower() != CALIBRATION_ENDING:
        raise InputError(f"{path} is no name for a calibration: end it in {CALIBRATION_ENDING}.")


def save_calibration(calibration: Calibration, path: PathLike) -> None:
    """As docs/calibration.md describes the file."""
    maps = {"phase_rad": calibration.phase_rad, "amplitude": calibration.amplitude}
    _FILE.write(path, {key: value for key, value in stored(calibration, {}).items() if key not in maps}, maps)


def load_calibration(path: PathLike) -> Calibration:
    """Refuses one whose maps or setup are spoilt."""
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
    """The key of the setup that names an array's file."""

    table: str
    key: str
    used_if: tuple[str, str] | None = None  # another key of that table has this value

    def paths(self, setup: Setup) -> tuple[str, ...]:
        """None, one, or one a frame."""
        table = getattr(setup, self.table)
        if table is None or (self.used_if and getattr(table, self.used_if[0]) != self.used_if[1]):
            return ()
        return (value,) if isinstance(value := getattr(table, self.key), str) else value or ()


_SOURCES = {
    "mask": _Source("pupil", "mask_file", ("shape", "mask")),
    "illumination": _Source("pupil", "illumination_file", ("illumination", "measured")),
    "diversity_rad": _Source("diversity", "map_file"),
    "dark_adu": _Source("camera", "dark_file"),
    "flat_adu": _Source("camera", "flat_file"),
    "initial_rad": _Source("solver", "initial_phase_file", ("initial_phase", "file")),
    "reference_rad": _Source("analysis", "reference_file"),
    "calibration": _Source("bench", "calibration_file"),
    "sample_rad": _Source("simulation", "map_file", ("sample", "map")),
}
_COMPANIONS = {"reference_rad": "reference_provenance", "diversity_rad": "diversity_files"}


def load_arrays(
    setup: Setup, earlier: tuple[Setup, SetupArrays] | None = None, choice: Choice | None = None
) -> SetupArrays:
    """The arrays of the setup's files.

    Where `earlier` named the same file, or none, its array is kept: a session runs without the files it was made from.
    `choice` is that of the camera's frames, and serves for a dark or flat file that is ambiguous too.
    """
    then, known = earlier or (setup, SetupArrays())
    arrays: dict[str, Any] = {}
    for name, source in _SOURCES.items():
        paths, before = source.paths(setup), source.paths(then)
        same = {*paths} <= {*before} if paths else not before  # picked frames name fewer maps
        recoloured = name.endswith("_rad") and then.optics.wavelength_nm != setup.optics.wavelength_nm
        if same and getattr(known, name) is not None and not (recoloured and paths and Path(paths[0]).is_file()):
            arrays |= {key: getattr(known, key) for key in (name, _COMPANIONS.get(name, name))}
        elif paths:
            with naming(source.key):
                try:
                    arrays |= _loaded(name, paths, setup, choice if choice and source.table == "camera" else Choice())
                except Ambiguous as error:  # no option reaches these files
                    raise InputError(f"{error.path} {error.cause}: save the one grey image that is meant.") from None
    return SetupArrays(**arrays)


def _loaded(name: str, paths: tuple[str, ...], setup: Setup, choice: Choice) -> dict[str, object]:
    if name == "reference_rad":
        return dict(zip((name, _COMPANIONS[name]), _reference(paths[0], setup), strict=True))
    if not name.endswith("_rad"):
        return {name: load_calibration(paths[0]) if name == "calibration" else _mean_frame(paths[0], choice)}
    maps = [load_phase_rad(path, setup.optics.wavelength_nm, setup.analysis.path_per_height) for path in paths]
    for path, phase_rad in zip(paths, maps, strict=True):
        if phase_rad.shape != maps[0].shape:
            raise InputError(f"{path} is not of the same size as {paths[0]}: save all the maps alike.")
    return {name: np.array(maps), _COMPANIONS[name]: paths} if paths[1:] else {name: maps[0]}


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


def _mean_frame(path: str, choice: Choice) -> Array:
    try:
        stack = open_frames(path, Choice(choice.dataset if choice.dataset in ("linear", "stored") else None))
    except Ambiguous:
        stack = open_frames(path, choice)
    with stack, np.errstate(invalid="ignore", over="ignore"):
        total = sum((stack.read([index])[0] for index in range(len(stack))), np.zeros(stack.shape[1:]))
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
        (flat := open_frames(setup.camera.flat_file)).close()
    except InputError:  # loading it will say why
        return
    if len(in_doubt := [one.paths[0] for one in (flat, stack) if one.header.get("rows_in_doubt")]) == 1:
        upright, other = (f"{in_doubt[0].stem}.{tag}{in_doubt[0].suffix}" for tag in ("bottom-up", "top-down"))
        cure = f"add that card, or rename it {upright} if DS9 shows it upright, else {other}"
        raise InputError(
            f"{in_doubt[0]} gives no ROWORDER, so flat_file may be upside down against the frames: {cure}."
        )
