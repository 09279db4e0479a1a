"""The calibration in use: its pupil's phase and intensity, and what else it found."""

from pathlib import Path

import numpy as np

from srop_core.io.calibration import CALIBRATION_ENDING, save_calibration
from srop_core.optics.grid import Grid
from srop_core.settings import Setup
from srop_gui.model.findings import calibration_status, taken_on
from srop_gui.model.session import MeasureSession
from srop_gui.pages.measure.view import SessionMap, SessionView
from srop_gui.widgets.controls import button, mosaic, scroller
from srop_gui.widgets.messages import Banner, in_labels, plain_label
from srop_gui.widgets.notation import format_error
from srop_gui.widgets.paths import ask_save_path

_LIT = 0.2  # of the greatest amplitude; where there is less, the phase was not measured


class CalibrationView(SessionView):
    """It follows the settings, whatever run is on show."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.line, self.findings = Banner(closable=False), plain_label(wrap=True)
        self.phase = SessionMap(session, "Pupil phase", "Bench > Calibrate measures the bench from one focus stack.")
        self.intensity = SessionMap(session, "Pupil intensity", "The light across the pupil appears here.", self.phase)
        self.save = button("Save as…", "Keep the calibration in a file of your choice, and use that.", self._save)
        self.intensity.header.addWidget(self.save)
        mosaic(self, [self.line], [self.phase, self.intensity], [scroller(self.findings)], heights=(0, 3, 2))

    def refresh(self) -> None:
        session, calibration, display = self.session, self.session.arrays.calibration, self.session.display
        self.save.setVisible(calibration is not None)
        if calibration is None:
            for part in self.line, self.phase, self.intensity, self.findings:
                part.clear()
            return
        text, level = calibration_status(calibration, session.setup)
        self.line.say(f"{Path(session.setup.bench.calibration_file or '').name}. {text}", level)
        setup = Setup.from_dict(calibration.tables).changed(pupil={"diameter_px": calibration.diameter_px})
        amplitude, per_rad = calibration.amplitude / calibration.amplitude.max(), display.per_rad(setup)
        lit = (amplitude > _LIT) & (Grid(len(amplitude), calibration.diameter_px).rho <= 1)
        self.phase.draw(np.where(lit, calibration.phase_rad, np.nan), setup)
        self.intensity.draw_values(amplitude**2, setup)
        error = (
            f"The phase has an expected error of {format_error(calibration.error_rad * per_rad)} {display.unit} RMS, "
            f"for detail up to {calibration.band_cycles:.0f} cycles across the pupil."
        )
        self.findings.setText(in_labels("\n".join([error, *calibration.findings])))

    def _save(self) -> None:
        calibration, ending = self.session.arrays.calibration, CALIBRATION_ENDING
        assert calibration
        name = f"bench {taken_on(calibration)[:10]}{ending}"
        if path := ask_save_path(self, "Save the calibration", name, f"Calibrations (*{ending})", ending):
            save_calibration(calibration, path)
            self.session.use_calibration(str(path.absolute()), self.session.subtracts_calibration)
