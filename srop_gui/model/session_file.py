"""Between the window's session and a session file."""

from typing import get_args

import numpy as np

from srop_core.arrays import Array
from srop_core.io.session import Session as Stored
from srop_core.result import Result
from srop_gui.model.frames import MeasuredFrames
from srop_gui.model.session import MeasureSession
from srop_gui.model.state import Origin, Run
from srop_gui.storage.preferences import listed, typed

MOST_AUTOSAVED_RUNS = 8
_TEMPORARY = "loan"  # the stored name of the mark on settings that are not the user's own


def stored(session: MeasureSession, screen: dict[str, object], note: str, autosave: bool = False) -> Stored:
    """The present frames and the table of results. An `autosave` leaves out old trials, and reads no file."""
    kept = session.runs.worth_keeping(MOST_AUTOSAVED_RUNS) if autosave else session.runs
    # The commands take a session's last result for that of its frames.
    runs = sorted(kept, key=lambda run: run.series == session.series)
    frames, truth_rad = session.simulated if session.simulated and session.setup.simulation else (None, None)
    if session.source:
        frames = None if autosave and session.source.frames is session.source.stack else session.source.read()
    about_runs = [
        {
            "number": run.number,
            "source": run.source_name,
            "origin": run.origin,
            "label": run.label,
            "time": run.time,
            "picked": run.picked and list(run.picked),
            "present_frames": run.series == session.series,
            "present_truth": run.truth_rad is truth_rad,
            "error_history_rad": [] if run.error_history_rad is None else run.error_history_rad.tolist(),
            "shown": run is session.run,
        }
        for run in runs
    ]
    return Stored(
        setup=session.setup,
        frames=frames,
        picked=session.picked,
        arrays=session.arrays,
        results=tuple(run.result for run in runs),
        truth_rad=truth_rad,
        source=session.source_name,
        note=note,
        solved_field=session.field,
        view={
            **screen,
            "runs": about_runs,
            "frame_index": session.frame_index,
            _TEMPORARY: bool(session.config.temporary),
        },
    )


def restore(session: MeasureSession, file: Stored) -> None:
    """The file's frames, setup and runs; runs that the session already has stay in its list."""
    temporary = typed(file.view, _TEMPORARY, False)
    some = file.picked and file.picked != tuple(range(file.setup.diversity.frames))  # a simulation solves them all
    if file.frames is not None and (file.truth_rad is None or file.setup.simulation is None or some):
        frames = file.frames.reshape(-1, *file.frames.shape[-2:])
        session.open(MeasuredFrames(frames, file.source or "session"), file.setup, file.arrays, temporary)
        session.picked = file.picked if all(0 <= index < len(frames) for index in file.picked or ()) else None
    else:
        session.open(None, file.setup, file.arrays, temporary, practice=temporary and file.frames is None)
        if file.frames is not None and file.truth_rad is not None:
            session.simulated = file.frames, file.truth_rad
    session.config.set_serial(file.setup.part.serial, used=True)
    session.setup_changed.emit()
    about_runs = listed(file.view, "runs", dict)
    if len(about_runs) != len(file.results):  # saved by a script or a command
        about_runs = [{"shown": result is file.result, "picked": list(file.picked or ())} for result in file.results]
    renumber, shown = bool(session.runs), None
    in_order = sorted(zip(file.results, about_runs, strict=True), key=lambda pair: typed(pair[1], "number", 0))
    for result, about in in_order:
        number = max(0 if renumber else typed(about, "number", 0), session.runs.next_number)
        has_truth = (
            typed(about, "present_truth", True) and getattr(file.truth_rad, "shape", ()) == result.phase_rad.shape
        )
        run = Run(
            number=number,
            series=session.series if typed(about, "present_frames", True) else -number,
            origin=_origin(result, about.get("origin")),
            label=typed(about, "label", ""),
            time=typed(about, "time", ""),
            source_name=typed(about, "source", file.source),
            picked=tuple(index for index in listed(about, "picked", int) if index >= 0) or None,
            result=result,
            truth_rad=file.truth_rad if has_truth else None,
            error_history_rad=_pairs(about.get("error_history_rad")),
        )
        session.runs.append(run)
        shown = run if about.get("shown") else shown
    if file.solved_field:
        from srop_core.measure.field.result import FieldResult

        session.keep_field(FieldResult(**vars(file.solved_field)))
    session.show_run(shown)
    session.show_frame(min(max(typed(file.view, "frame_index", 0), 0), session.frame_count - 1))


def _origin(result: Result, stored: object) -> Origin:
    if not result.measured_adu.size:
        return "map"
    return next((one for one in get_args(Origin) if one == stored), "repeats" if result.repeats > 1 else "frames")


def _pairs(values: object) -> Array | None:
    try:
        pairs = np.array(values, float)
    except (TypeError, ValueError):
        return None
    return pairs if pairs.ndim == 2 and pairs.shape[1] == 2 else None
