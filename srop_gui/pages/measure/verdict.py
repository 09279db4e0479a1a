"""The headline figure, whether the map can be trusted, what to do next, and whether the part passes."""

from collections.abc import Callable, Iterator
from html import escape

from PyQt6.QtCore import QUrl
from PyQt6.QtWidgets import QTextBrowser

from srop_core.analysis.quality import pv_error_rad
from srop_core.report.beam import collimation_rows, plane_rows
from srop_core.result import Result
from srop_core.settings import METHODS
from srop_core.text import with_error
from srop_gui.model.findings import Finding, Offer, findings, vortex_mm
from srop_gui.model.session import MeasureSession
from srop_gui.pages.measure.view import SessionView
from srop_gui.widgets import theme
from srop_gui.widgets.controls import column, explained
from srop_gui.widgets.messages import LEVELS, Banner, check_text, gravest_first, in_labels, plain_label
from srop_gui.widgets.notation import format_error, format_figure

HEADLINES = {"good": "The map is reliable", "doubtful": "The map is doubtful", "bad": "Do not use this map"}
SHAPES = {
    "defects": "smooth, with local defects",
    "rough": "rough: it has more structure than its Zernike terms",
    "shaded": "smooth, in a pupil that is partly shaded",
    "piecewise": "made of pieces, with steps between them",
    "single pixels": "made of single pixels",
}
_STREHL_GAIN = 0.005  # less is not worth refocusing for
Line = tuple[str, str, dict[str, str]]  # a level, a sentence, and the words of its links by their targets


class VerdictView(SessionView):
    """`links` are what the text can offer, by the names that it uses for them."""

    def __init__(self, session: MeasureSession, links: dict[str, Callable[[], object]]) -> None:
        super().__init__(session)
        self._links, self._html, self._detailed = links, "", False
        self._offers: list[Offer] = []
        self.next_in_job = ""  # a job's own advice, in place of the usual
        tip = "Of the map on show, without piston and tilt. ± is one standard error."
        self.caption, self.figure = (
            plain_label(role="muted"),
            explained(plain_label(role="figure", selectable=True), tip),
        )
        self.others = explained(plain_label(role="muted", wrap=True, selectable=True), tip)
        self.headline = explained(plain_label(), "Whether the map can be trusted, not whether the part is good.")
        self.headline.setStyleSheet("font-weight: bold; margin-top: 4px")
        tip = "Whether the part meets its limits. The Part tab lists each one."
        self.outcome = explained(Banner(closable=False), tip)
        tip = "What to do next, any faults with their cures, and what the method found."
        self.details = explained(QTextBrowser(), tip, "The verdict's reasons")
        self.details.setFrameShape(self.details.Shape.NoFrame)
        self.details.setOpenLinks(False)
        self.details.setMinimumHeight(50)
        self.details.anchorClicked.connect(self._follow)
        column(self.caption, self.figure, self.others, self.outcome, self.headline, self.details, on=self)
        theme.follow(self, lambda _colours: self.refresh())

    def _follow(self, link: QUrl) -> None:
        if (name := link.toString()).isdigit():
            self.session.edit(**self._offers[int(name)].tables)
            if self.session.solver.state == "idle":  # or the change has started a solve
                self._links["run"]()
        elif name == "details":
            self._detailed = not self._detailed
            self.refresh()
        else:
            self._links[name]()

    def refresh(self) -> None:
        session = self.session
        result = None if session.solver.progress else session.result
        self._show_figures(result)
        self._show_outcome(result)
        busy = session.solver.runner.busy
        waiting = {"idle": "Stopping…" if busy else "No result yet", "running": "Solving…", "paused": "Paused"}
        mark = theme.LEVEL_MARKS[result.verdict] if result else ""
        headline = HEADLINES[result.verdict] if result else waiting[session.solver.state]
        if result and result.verdict == "good" and not result.measured_adu.size:
            headline = "The map is shown as its file gives it"  # without frames nothing can vouch for it
        headline = headline.replace("map", "result") if result and result.beam else headline
        self.headline.setText(f"{mark} {headline}".strip())
        theme.set_role(self.headline, result.verdict if result else "muted")
        lines = self._lines(result) if result else [] if busy else [("", self.next_step(), {})]
        if (html := "".join(map(_row, lines))) != self._html:
            self._html = html
            self.details.setHtml(f'<table cellspacing="0" cellpadding="2">{html}</table>')

    def _phase(self, result: Result, rad: float, error_rad: float | None = None, digits: int = 3) -> str:
        per_rad, unit = self.session.display.per_rad(result.setup), self.session.display.unit
        if error_rad:
            return with_error(rad * per_rad, error_rad * per_rad, unit)
        return f"{format_figure(rad * per_rad, digits)} {unit}"

    def _show_figures(self, result: Result | None) -> None:
        self.caption.setText("M², along x and y" if (result or self.session).setup.is_beam else "Wavefront error, RMS")
        if result and result.beam:
            x, y = result.beam.caustic.axes()
            self.figure.setText(f"{x.m2.value:.2f} · {y.m2.value:.2f}")
            strehl = f" · Strehl {with_error(result.strehl, result.strehl_error)}" if result.beam.coherent else ""
            return self.others.setText(f"± {format_error(max(x.m2.error, y.m2.error))}{strehl}")
        if result is None:
            self.figure.setText("–")
            return self.others.setText(" ")
        self.figure.setText(self._phase(result, result.rms_rad, result.rms_error_rad))
        pv = self._phase(result, result.pv_rad, pv_error_rad(result))
        self.others.setText(f"PV {pv} · Strehl {with_error(result.strehl, result.strehl_error)}")

    def _show_outcome(self, result: Result | None) -> None:
        if result is None or result.conformity is None:
            return self.outcome.clear()
        checks, serial = gravest_first(result), result.setup.part.serial
        met = sum(check.outcome == "pass" for check in checks)
        lines = [f"Part{f' {serial}' * bool(serial)}: {result.conformity.upper()}, {met} of {len(checks)} limits met"]
        if result.conformity != "pass":
            lines.append(in_labels(f"{check_text(checks[0])}. {checks[0].remark}".rstrip()))
        if self.session.is_stale():
            lines.append("This is of earlier frames or settings.")
        self.outcome.say("\n".join(lines), LEVELS[result.conformity])

    def _lines(self, result: Result) -> list[Line]:
        """A next step is proposed only if no fault asks for one."""
        session, calibration = self.session, self.session.arrays.calibration
        calibration = calibration if calibration and calibration.date == result.calibrated_on else None
        found = findings(result, None if (stale := session.is_stale()) else session.setup, calibration)
        lines = list(self._faults(result, stale))
        if result.verdict == "good" and not stale and (self.next_in_job or not any(links for *_, links in lines)):
            lines.insert(0, ("next", *self._next(result)))
        self._offers = []
        for one in (one for one in found if one.notable):
            links = {str(place): offer.label for place, offer in enumerate(one.offers, len(self._offers))}
            self._offers += one.offers
            lines.append(("note", one.text, links))
        lines += [("note", f"{label}: {text}.", {}) for label, text in (*plane_rows(result), *collimation_rows(result))]
        lines += [("note", one.text, {}) for one in result.reasons if result.beam and one.level == "good"]
        if count := len(result.defects):
            lines.append(("note", f"{count} defect{'s' * (count != 1)} found.", {"defects": "Inspect"}))
        if result.segments:
            lines.append(("note", f"The mask has {len(result.segments)} segments.", {"segments": "Table"}))
        if result.beam:
            return [*lines, ("", "", {"beam figures": "All figures"})]
        lines.append(("", "", {"details": "Hide the details" if self._detailed else "Details"}))
        return lines + [("", text, {}) for text in self._notes(result, found) if self._detailed]

    def _faults(self, result: Result, stale: bool) -> Iterator[Line]:
        if stale:
            yield "doubtful", "The frames or settings have changed since this run.", {"run": "Run again"}
        for reason in sorted(result.reasons, key=lambda reason: reason.level):
            if reason.level != "good" and reason.code != "sign_unverified":
                spoils = reason.code in ("reference", "not_applied") and self.session.setup.analysis.reference_file
                link = {"reference": "Stop subtracting it"} if spoils else {"verdicts": "Help"}
                yield reason.level, reason.text, link
        if result.scatter_rad:
            fine = self._phase(result, result.scatter_rad, digits=2)
            yield "doubtful", f"RMS and Strehl include {fine} RMS of detail that is finer than the map.", {}
        if not (result.sign_verified or result.setup.simulation or result.beam):
            yield "doubtful", "The sign is unverified, so bumps may be pits.", {"sign": "Check the sign"}

    def _next(self, result: Result) -> tuple[str, dict[str, str]]:
        session = self.session
        if self.next_in_job:
            return self.next_in_job, {}
        if result.setup.simulation:
            return "This is a simulation. Next:", {"guide": "measure your own optics"}
        if session.run and session.run.origin == "calibration":
            return "The bench is calibrated. Put the part in, and", {"open": "open its frame"}
        if len(result.measured_adu) == 1 and not (result.calibrated_on or result.reference_subtracted):
            return "Single frames are more accurate once you", {"calibrate": "calibrate the bench"}
        return "Next:", {"export": "export the map or a report"}

    def _notes(self, result: Result, found: list[Finding]) -> Iterator[str]:
        trusted = result.verdict != "bad"
        if result.error_rad is not None:
            display = self.session.display
            error = format_error(result.error_rad * display.per_rad(result.setup))
            band = f", for detail up to {result.band_cycles:.0f} cycles across the pupil" if result.band_cycles else ""
            yield f"The map's expected error is {error} {display.unit} RMS{band}."
        yield from (one.text for one in result.reasons if one.level == "good" and one.code != "sign_unverified")
        if result.repeatability_rad is not None:
            scatter = self._phase(result, result.repeatability_rad, digits=2)
            yield f"The mean of {result.repeats} repeats; their repeatability is {scatter} RMS."
        if result.shape and trusted and not (result.segments or vortex_mm(result)):
            what = "change since the calibration" if result.calibrated_on else "wavefront"
            yield f"The {what} is {SHAPES.get(result.shape, result.shape)}."
        if (best := result.strehl_at_best_focus or 0) > result.strehl + _STREHL_GAIN:
            yield f"Through focus, the Strehl ratio peaks at {best:.3f}."
        if result.refocus_rad is not None and (shift_um := result.focal_shift_um) is not None and trusted:
            side = "further from" if shift_um > 0 else "nearer to"
            shift = format_figure(abs(shift_um), 2)
            yield f"Map and figures are at best focus, {shift} µm {side} the lens than declared."
        if result.calibrated_on:
            yield f"Solved with the calibration of {result.calibrated_on[:10]}."
        if result.sparsity is not None:
            method = METHODS[result.method]
            how = "given" if result.setup.solver.sparsity else "found" if method.finds_sparsity else "the default"
            yield f"Sparsity ({how}): {result.sparsity} {method.sparsity_counts or 'pixels'}."
        if result.detection_limit_nm is not None and trusted and not result.defects:
            yield f"No defects above {format_figure(result.detection_limit_nm, 2)} nm."
        yield from (one.text for one in found if not one.notable)
        if result.measured_adu.size:
            yield f"χ² is {format_figure(result.chi_squared)} after {result.iterations} iterations."


def _row(line: Line) -> str:
    (level, text, links), colours = line, theme.colours()
    symbol = theme.LEVEL_MARKS.get(level, "→" * bool(level))
    mark = f'<font color="{getattr(colours, level, colours.accent)}">{symbol}</font>'
    anchors = " or".join(
        f' <a href="{target}" style="color: {colours.accent}">{words.replace(" ", "&nbsp;")}</a>'
        for target, words in links.items()
    )
    colour = colours.text if level else colours.muted
    return f'<tr><td>{mark}</td><td><font color="{colour}">{escape(in_labels(text))}</font>{anchors}</td></tr>'
