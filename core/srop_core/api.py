"""The functions that scripts call. Bad input raises `InputError`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from srop_core.analysis.compare import Placement, compared
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io import export as exports
from srop_core.io.atomic import PathLike, check_outputs, outputs_of
from srop_core.io.calibration import check_calibration_name, check_flat_rows, load_arrays, save_calibration
from srop_core.io.images import Choice, open_frames
from srop_core.io.map_results import arrays_of, judged, load_results
from srop_core.io.names import by_alphabet, rising, seems_typed, travel_in
from srop_core.io.pairing import pair, repeats_in, with_positions
from srop_core.io.setup_file import named_files
from srop_core.measure.field.result import FieldResult
from srop_core.measure.repeats import solve_repeats
from srop_core.measure.retrieve import Retrieval
from srop_core.result import Result
from srop_core.settings import Setup, for_frames, specs
from srop_core.settings.setup import checked_setup


def read_frames(
    paths: PathLike | Iterable[PathLike],
    *,
    pick: Sequence[int] | None = None,
    dataset: str | None = None,
    channel: int | str | None = None,
    axis: int | str | None = None,
    setup: Setup | None = None,
    order: str | None = None,
) -> Array:
    """The frames of one file or several, as (frames, rows, columns); only those in `pick`, if it is given.

    With `setup`, they come in the order of its defocus values. `order` overrules the names: "given" or "numbers".
    `dataset`, `channel` and `axis` are needed only for a file that can be read in several ways.
    """
    with open_frames(paths, Choice(dataset, channel, axis), order) as stack:
        remarks = [] if order else stack.sorting_remarks()
        if setup is not None:
            check_flat_rows(stack, checked_setup(setup))
            if pick is not None and not len(pick) == len(setup.diversity.defocus) < len(stack):
                raise InputError("The setup's defocus values are not those of pick alone: give pick to retrieve.")
            pairing = pair(stack, setup, pick, by_names=not order)
            pick, remarks = pairing.frames, [f"Paired {pairing}."] * (len(stack.paths) > 1)
        elif not order and seems_typed(stack.given) and travel_in(stack.given):
            raise InputError(
                f"{stack.name} are named by their defocus, but not given in rising order: pass setup= to pair them "
                'with its values, or order="given" or "numbers".'
            )
        elif not order and by_alphabet(stack.given) and not rising(stack.given):
            raise InputError(
                f"{stack.name} are in the order of the alphabet, which says nothing of their defocus: list them in "
                'the order of the setup\'s values, and pass order="given".'
            )
        for text in stack.warnings + remarks:
            warnings.warn(text, stacklevel=2)
        return stack.read(pick)


def read_scan(paths: Iterable[PathLike], setup: Setup, unit: str = "mm") -> tuple[Array, Setup]:
    """The frames of files that are named by their rail position, and the setup with those positions.

    With the unit "recorded" they are those that a microscope's file holds.
    """
    with open_frames(paths) as stack:
        return stack.read(), with_positions(checked_setup(setup), stack, unit)


def retrieve(frames: ArrayLike, setup: Setup, *, pick: Sequence[int] | None = None, repeats: bool = False) -> Result:
    """The phase from one frame (rows, columns) or a focus stack (frames, rows, columns).

    `pick` uses only some frames, with their defocus values. Look at `verdict` before trusting the map.
    With `repeats`, the frames, or the picked ones, are several measurements in a row, and the result is their mean.
    """
    if repeats:  # with one worker: more would import the script again
        stack, picked = _stack(frames, pick)
        return solve_repeats(repeats_in(stack, checked_setup(setup), picked), setup, load_arrays(setup))
    stack, setup = _picked(frames, setup, pick)
    return Retrieval(stack, setup, load_arrays(setup)).run()


def calibrate(frames: ArrayLike, setup: Setup, path: PathLike, *, pick: Sequence[int] | None = None) -> Result:
    """Measure a bench from a focus stack, write the calibration to `path` (.npz), and return the stack's result.

    Later setups name the file as `bench.calibration_file`.
    """
    from srop_core.measure.calibrate import Calibrating

    check_calibration_name(path)
    stack, setup = _picked(frames, setup, pick)
    setup = setup.changed(bench={"calibration_file": None}, analysis={"reference_file": None})
    check_outputs(outputs_of("calibration", path), named_files(setup).values())
    calibrating = Calibrating(stack, setup, load_arrays(setup))
    result = calibrating.run()
    save_calibration(calibrating.calibration(result), path)
    return result


def field(frames: ArrayLike, setup: Setup, *, pick: Sequence[int] | None = None, workers: int = 1) -> FieldResult:
    """Every spot of a frame or a focus stack, and how the wavefront changes over the field.

    With more than one worker, call it under `if __name__ == "__main__":`, as each process imports the script.
    """
    from srop_core.measure.field.solve import solve_field

    if not isinstance(workers, int) or workers < 1:
        raise InputError(f"workers is {workers!r}: give 1 or more.")
    stack, setup = _picked(frames, setup, pick)
    return solve_field(stack, setup, load_arrays(setup), workers)


def load_field(path: PathLike) -> FieldResult:
    """The field of a session, which the window, `srop field` or a field's `export` has saved."""
    return FieldResult.load(path)


def load_result(
    path: PathLike, setup: Setup | None = None, *, wavelength_nm: float | None = None, tags: Sequence[str] = ()
) -> Result:
    """An exported map, another instrument's, or a session's last result, judged by `setup` if that is given.

    `tags` settle what the file leaves open, as they would in its name: ["um", "delay"].
    """
    setup = setup and checked_setup(setup)
    wavelength_nm = wavelength_nm or (setup.optics.wavelength_nm if setup else None)
    (result,) = load_results([path], wavelength_nm, tags=tags)
    return judged(result, setup, arrays_of(result, path)) if setup else result


def compare(
    first: Result | PathLike,
    second: Result | PathLike,
    *,
    align: bool = False,
    remove_noll: Sequence[int] = (),
    clear_aperture: float | None = None,
    wavelength_nm: float | None = None,
    mirror_deg: float | None = None,
    placement: Mapping[str, Any] | None = None,
) -> Result:
    """One map less another: results, sessions, exported maps or other instruments' maps.

    `placement` has any of flip, rotation_deg, scale, shift_x, shift_y and negate; `align` finds all but the last.
    """
    for key in (placement or {}).keys() - specs(Placement).keys():
        raise InputError(f"{key} is not a key of a placement: choose among {', '.join(specs(Placement))}.")
    one, other = load_results([first, second], wavelength_nm, mirror_deg)
    given = Placement(**placement or {})
    return compared(
        one, other, given, align=align, remove_noll=tuple(remove_noll), clear_aperture=clear_aperture
    ).difference


def _picked(frames: ArrayLike, setup: Setup, pick: Sequence[int] | None) -> tuple[Array, Setup]:
    stack, picked = _stack(frames, pick)
    return stack if pick is None else stack[picked], for_frames(checked_setup(setup), picked, len(stack))


def _stack(frames: ArrayLike, pick: Sequence[int] | None) -> tuple[Array, list[int]]:
    stack = np.asarray(frames)
    if stack.dtype.kind not in "buif" or stack.ndim not in (2, 3) or not stack.size:
        raise InputError("frames is not an image: give real numbers as (rows, columns) or (frames, rows, columns).")
    stack = stack.reshape(-1, *stack.shape[-2:])
    picked = list(range(len(stack)) if pick is None else pick)
    if not picked or not all(0 <= index < len(stack) for index in picked):
        raise InputError(f"pick is {picked}: choose frames from 0 to {len(stack) - 1}.")
    return stack, picked


def simulate(setup: Setup) -> tuple[Array, Array]:
    """The frames of the setup's [simulation] table, and their true phase in radians, NaN outside the pupil."""
    from srop_core.simulation.frames import simulate as simulated

    simulation = simulated(checked_setup(setup), load_arrays(setup))
    return simulation.frames, simulation.truth_rad


def export(
    result: Result,
    path: PathLike,
    *,
    unit: str = "rad",
    wrapping: str = "keep",
    remove_noll: Sequence[int] = (),
    ordering: str = "noll",
    note: str = "",
    slm: Mapping[str, object] | None = None,
) -> None:
    """Write a result in the format that the name's ending picks, whole or not at all."""
    options = exports.ExportOptions(unit, wrapping, ordering, note, exports.Slm.of(slm or {}), tuple(remove_noll))
    exports.export(result, path, options)
