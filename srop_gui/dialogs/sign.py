"""The guided check of the defocus sign, which one frame cannot show."""

from collections.abc import Callable
from dataclasses import replace

from PyQt6.QtWidgets import QWidget

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.crop import crop_window
from srop_core.measure.calibrate import SignCheck, check_sign, suggested_step
from srop_core.optics.pupil import Bench
from srop_core.settings import Diversity, Setup, SetupArrays, for_frames
from srop_gui.dialogs.open import ask_frames
from srop_gui.model.background import Runner, Task
from srop_gui.model.session import MeasureSession
from srop_gui.widgets.controls import button, mosaic, row
from srop_gui.widgets.forms import Dialog
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.messages import plain_label
from srop_gui.widgets.notation import format_number
from srop_gui.widgets.number_box import NumberBox


class FramePicker(QWidget):
    """One frame, from a file or from Live, zoomed to the spot that `setup` expects. `action` follows each."""

    def __init__(self, title: str, setup: Setup, live_frame: Callable[[], Array], action: Callable[[], None]) -> None:
        super().__init__()
        self.frame: Array | None = None
        self._setup, self._title, self._action = setup, title, action
        self.view = ImageView(title, "Open the frame, or take it from the camera.")
        self.view.setMinimumHeight(130)
        self.open = button("Open…", "Open a frame that the camera's own program saved.", self._open)
        tip = "Take the newest frame of the source on the Live page."
        self.take = button("Take from Live", tip, lambda: self.set_frame(live_frame().copy(), "live frame"))
        mosaic(self, [self.view], [self.open, self.take], heights=(1, 0))

    def set_frame(self, frame: Array, name: str) -> None:
        self.frame = frame
        self.view.set_title(f"{self._title}: {name}")
        try:
            rows, columns = crop_window(frame[None], Bench(self._setup, SetupArrays()))
        except InputError:  # there is no spot to zoom in on
            rows = columns = slice(0, None)
        self.view.show_frame(frame[rows, columns], (rows.start, columns.start))
        self._action()

    def _open(self) -> None:
        if stack := ask_frames(self, self._title):
            with stack:
                if len(stack) > 1:
                    raise InputError(f"{stack.name} holds {len(stack)} frames: open the one that is meant alone.")
                self.set_frame(stack.read()[0], stack.paths[0].name)


def _in_words(check: SignCheck) -> SignCheck:
    """With the camera in focus, it is the known phase whose sign was checked."""
    diversity = check.setup.diversity
    if any(diversity.defocus) or check.outcome == "unclear":
        return check
    if check.outcome == "confirmed":
        return replace(check, text="The focus moved as expected: the sign of the known phase is right.")
    text = "The focus moved the other way: the known phase has the opposite sign."
    if diversity.map_file:  # which SROP must not rewrite
        return replace(check, outcome="unclear", text=f"{text} Negate the phase maps, and check again.")
    return replace(check, text=f"{text} Apply negates its terms.")


def _reversed(diversity: Diversity) -> Diversity:
    if not any(diversity.defocus):
        terms = tuple(tuple((noll, -rad) for noll, rad in frame) for frame in diversity.terms)
        return replace(diversity, zernike_rad=terms if "zernike_rad" in diversity.by_frame else terms[0])
    key = diversity.defocus_key
    return replace(diversity, **{key: tuple(0.0 - value for value in getattr(diversity, key))})  # type: ignore[arg-type]


class SignDialog(Dialog):
    """It checks by itself once it has both frames. Raises InputError for a simulation."""

    def __init__(self, parent: QWidget, session: MeasureSession, live_frame: Callable[[], Array]) -> None:
        if session.setup.simulation:
            raise InputError("A simulation knows its sign: open a measured frame first.")
        setup, index = session.setup, session.frame_index
        if setup.diversity.frames > 1:
            picked = session.indices(session.picked)
            index = index if index in picked else picked[0]
            setup = for_frames(session.frames_setup(), [picked.index(index)], len(picked))
        step = float(f"{suggested_step(setup):.3g}")
        super().__init__(parent, "Check the sign", 640, 470)
        self._session, self._setup, self._checked = session, setup, session.setup.diversity
        self._reversed = False
        self.runner: Runner[SignCheck] = Runner("sign check", self, patience_s=0)
        self.runner.finished.connect(self._conclude)
        tip = "The step that you made; negative is the other way. Typical: 500 µm at f/15."
        self.step = NumberBox(
            step, low=-1e7, high=1e7, label="The step", tip=tip, widest="-0.001234", action=self._check
        )
        titles = "Before", "After the step"
        self.first, self.second = (FramePicker(title, setup, live_frame, self._check) for title in titles)
        diversity = setup.diversity
        start = f"1. Take a frame where you measure, at {format_number(diversity.defocus[0])} {diversity.defocus_unit}."
        start += " Keep this frame's known phase on for both." * bool(diversity.zernike_rad or diversity.map_file)
        by_travel = "2. Move the camera by", "µm: + is away from the lens, − towards it."
        before, after = by_travel if diversity.is_travel else ("2. Add", "rad of defocus.")
        why = "One frame looks the same on both sides of focus, if the wavefront is negated. A known step tells."
        self.lay_out(
            plain_label(why, "muted", wrap=True),
            plain_label(start, wrap=True),
            row(plain_label(before), self.step, plain_label(after), None),
            plain_label("3. Take a second frame, with the same exposure."),
            row(self.first, self.second),
            verb="Apply",
            tip="Mark the sign as verified, reversing it if need be, and solve again",
            action=self._apply,
        )
        self._check()
        if session.source:
            self.first.set_frame(session.source.read([index])[0], session.source.name)

    def _check(self) -> None:
        self.runner.abandon()
        self.finish.setEnabled(False)
        self.banner.clear()
        first, second, step, arrays = self.first.frame, self.second.frame, self.step.value(), self._session.arrays
        if first is not None and second is not None and step is not None:
            self.banner.say("Comparing the frames…")
            self.runner.start(lambda _task: _in_words(check_sign(first, second, step, self._setup, arrays)))

    def _conclude(self, task: Task[SignCheck]) -> None:
        if task.error:
            self.banner.show_error(task.error)
        elif check := task.result:
            self._reversed = check.outcome == "reversed"
            self.finish.setEnabled(check.outcome != "unclear")
            self.banner.say(check.text, "good" if self.finish.isEnabled() else "doubtful")

    def _apply(self) -> None:
        session, diversity = self._session, _reversed(self._checked) if self._reversed else self._checked
        if session.setup.diversity != self._checked:
            return self.banner.say("The defocus has changed since this check began: close it and start again.", "bad")
        session.set_setup(replace(session.setup, diversity=replace(diversity, sign_verified=True)))
        if session.source:
            session.solve()
        self.accept()
