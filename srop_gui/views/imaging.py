"""What the retrieved wavefront does to an image."""

from srop_core.analysis.imaging import focused_psf, mtf
from srop_core.optics.geometry import Geometry
from srop_gui.session import Session
from srop_gui.views.view import View, new_grid
from srop_gui.widgets.colour_bar import Scale
from srop_gui.widgets.controls import Flag
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.plot_view import PlotView

HALF_WIDTH = 10.0  # λ·F


class ImagingView(View):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.psf, self.mtf = (
            ImageView("In-focus PSF; a perfect one peaks at 1"),
            PlotView("MTF", "The MTF appears here."),
        )
        self.log = Flag("Log", "Show the PSF over four decades.")
        self.log.setChecked(True)
        self.log.changed.connect(self.refresh)
        self.psf.header.addWidget(self.log)
        grid = new_grid(self)
        for place, part in enumerate((self.psf, self.mtf)):
            grid.addWidget(part, place, 0)
            grid.setRowStretch(place, 1)

    def refresh(self) -> None:
        result = self.session.result
        if result is None:
            self.psf.clear(self.next_step())
            return self.mtf.show_curves([])
        beam = Geometry.of(result.setup)
        width_um = beam.na and beam.wavelength_nm / 2e3 / beam.na  # λ·F
        psf = focused_psf(result, HALF_WIDTH)
        peak = float(psf.max())
        scale = Scale(0, peak, "sequential", 1e-4 * peak * self.log.isChecked())
        pitch = 2 * HALF_WIDTH / (len(psf) - 1) * (width_um or 1)
        self.psf.show_map(psf, "", pitch, scale=scale, pitch_unit="µm" if width_um else "λ·F")
        curves = mtf(result)
        frequency = curves["frequency"] * (1e3 / width_um if width_um else 1)
        self.mtf.set_labels("cycles / mm" if width_um else "frequency / cut-off", "contrast")
        names = {"x": "along x", "y": "along y", "perfect": "diffraction limit"}
        self.mtf.show_curves([(name, frequency, curves[key]) for key, name in names.items()])
