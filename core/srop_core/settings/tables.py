"""The tables of the setup file that describe the bench and the retrieval."""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

from srop_core.errors import InputError
from srop_core.settings.drawing import Tolerance
from srop_core.settings.schema import LAST_NOLL, Table, Terms, is_by_frame, setting


class Method(NamedTuple):
    """What a method can do. The verdict and the window ask this, and never a method's name."""

    title: str
    summary: str
    fits_bench: bool = False  # scale, focus, blur and more; the others take the setup at its word
    finds_defects: bool = False
    sparsity_counts: str = ""  # what `sparsity` limits, if the method has one
    finds_sparsity: bool = True  # where it is not given
    reads: frozenset[str] = frozenset()  # the keys of [solver] that only some methods use


DEFOCUS_KEYS = ("defocus_um", "defocus_rad", "position_um")  # of [diversity]: a setup has at most one
_STARTS = frozenset({"initial_phase", "initial_phase_file"})
_STEPS = _STARTS | {"tolerance_rad"}
METHODS = {
    "auto": Method("Automatic", "Any wavefront, with its defects", fits_bench=True, finds_defects=True),
    "zernike": Method(
        "Zernike terms", "A smooth wavefront; the fastest", fits_bench=True, sparsity_counts="Zernike terms"
    ),
    "sparse": Method("Sparse pixels", "Phase in up to half of the pixels", sparsity_counts="pixels", reads=_STARTS),
    "srop": Method(
        "SROP (the paper)",
        "Phase in few pixels, as in Algorithm 1",
        sparsity_counts="pixels",
        finds_sparsity=False,
        reads=_STEPS,
    ),
    "gs": Method("Gerchberg-Saxton", "For one frame or a focus stack", reads=_STEPS | {"free_amplitude"}),
}

# fmt: off


@dataclass(frozen=True, kw_only=True)
class Optics(Table):
    """The light and the lens. An aperture has one of `f_number`, `na` and `sampling`; a laser beam needs none."""

    wavelength_nm: float = setting(
        632.8, "number", "Wavelength", "Central wavelength in vacuum. Typical: 632.8.", "nm", low=1, high=1e6)
    f_number: float | None = setting(
        None, "number", "F-number", "Working f-number of the converging beam, 1 / (2 NA). Typical: 15.",
        low=0.25, high=1e4)
    na: float | None = setting(
        None, "number", "NA", "Numerical aperture. Typical: 0.03 on a bench, 0.85 in a microscope.",
        low=5e-5, high=2)
    index: float = setting(
        1.0, "number", "Immersion index", "Refractive index where the focus moves. Typical: 1 in air, 1.515 in oil.",
        low=1, high=5)
    sampling: float | None = setting(
        None, "number", "Sampling", "Camera pixels per λ·F; 2 is Nyquist. Typical: 2 to 4.", "px", low=0.05, high=64)
    pixel_um: float | None = setting(
        None, "number", "Pixel size", "Pitch of the camera's pixels, after any binning. Typical: 3.45.", "µm",
        low=1e-4, high=1e4)
    pixel_height_um: float | None = setting(
        None, "number", "Pixel height", "The rows' pitch, if it is not that of the columns. Fitted when the frames ask "
        "for it. Typical: empty.", "µm", low=1e-4, high=1e4)
    magnification: float = setting(
        1.0, "number", "Magnification", "From the focus under test to the camera. Typical: 1, or 60 in a microscope.",
        "×", low=1e-3, high=1e4)
    bandwidth_nm: float = setting(
        0.0, "number", "Bandwidth", "Full width of the spectrum. Typical: 0 for a laser, 10 for a filtered LED.",
        "nm", low=0, high=1e6)

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.cone_keys
        if len(given) > 1:
            found = " and ".join(given)
            raise InputError(f"[optics] needs exactly one of f_number, na and sampling, but has {found}: give one.")
        if given and self.sampling is None and self.pixel_um is None:
            raise InputError(f"pixel_um is missing: {given[0]} needs the camera's pixel size in µm.")
        if self.pixel_height_um and not 0.5 <= self.pixel_height_um / (self.pixel_um or math.inf) <= 2:
            raise InputError("pixel_height_um needs a pixel_um, the pixel's width, of between half and twice as much.")
        if self.bandwidth_nm > self.wavelength_nm / 2:
            raise InputError(f"bandwidth_nm is {self.bandwidth_nm:g}: keep it below half of wavelength_nm.")

    @property
    def pixel_aspect(self) -> float:
        """A pixel's height over its width."""
        return self.pixel_height_um / self.pixel_um if self.pixel_height_um and self.pixel_um else 1.0

    @property
    def cone_keys(self) -> list[str]:
        """Those given of the keys that fix the cone of light."""
        return [key for key in ("f_number", "na", "sampling") if getattr(self, key) is not None]


@dataclass(frozen=True, kw_only=True)
class Pupil(Table):
    """The aperture, its illumination and the grid of the returned map."""

    diameter_px: float = setting(
        64.0, "number", "Map size", "Pixels across the returned map. Typical: 64.", "px", low=8, high=1024)
    diameter_mm: float | None = setting(
        None, "number", "Diameter", "Real width of the pupil: the scale of exports and defects. When empty, 10 is "
        "assumed, and no limit that depends on it is decided. Typical: 10.", "mm", low=1e-3, high=1e5)
    shape: str = setting(
        "circle", "choice", "Shape", "Outline of the aperture, or beam for a laser beam that no aperture cuts. "
        "Typical: circle.", choices=("circle", "rectangle", "mask", "beam"))
    obscuration: float = setting(
        0.0, "number", "Obscuration", "Central obscuration as a ratio of diameters. Typical: 0, or 0.3 in a telescope.",
        low=0, high=0.9)
    vanes: int = setting(
        0, "integer", "Vanes", "Number of evenly spaced spider vanes. Typical: 0, 3 or 4.", low=0, high=12)
    vane_width: float = setting(
        0.02, "number", "Vane width", "Width of a vane as a ratio of the diameter. Typical: 0.02.", low=0, high=0.3)
    vane_angle_deg: float = setting(
        0.0, "number", "Vane angle", "Direction of the first vane, anticlockwise from +x. Typical: 0 or 45.", "°",
        low=-360, high=360)
    aspect_ratio: float = setting(
        1.0, "number", "Height / width", "A rectangle's height over its width; the diameter is its longer side. "
        "Typical: 0.75.", low=0.1, high=10)
    mask_file: str | None = setting(
        None, "file", "Mask image", "An image that is bright where light passes; its longer side spans the diameter.")
    illumination: str = setting(
        "uniform", "choice", "Illumination", "Intensity across the pupil. Typical: uniform.",
        choices=("uniform", "gaussian", "measured"))
    edge_intensity: float = setting(
        0.5, "number", "Edge intensity", "Gaussian illumination: intensity at the rim over that at the centre. "
        "Typical: 0.5; 0.135 at the 1/e² radius.", low=1e-3, high=1)
    illumination_file: str | None = setting(
        None, "file", "Pupil image", "Measured illumination: an intensity image whose longer side spans the diameter.")

    @property
    def span_mm(self) -> float:
        """The diameter to which maps are drawn: the stated one, or else 10 mm."""
        return self.diameter_mm or 10.0


@dataclass(frozen=True, kw_only=True)
class Diversity(Table):
    """The known phase that is added to the unknown one. Terms and maps are common to all frames, or one a frame."""

    defocus_um: tuple[float, ...] | None = setting(
        None, "numbers", "Distance from focus", "One value a frame; positive is the camera moved away from the "
        "lens. Typical: 1400 at f/15.", "µm", low=-1e7, high=1e7)
    defocus_rad: tuple[float, ...] | None = setting(
        None, "numbers", "Defocus", "Multiplies 2ρ² − 1, one value a frame. Typical: 4.", "rad", low=-200, high=200)
    position_um: tuple[float, ...] | None = setting(
        None, "numbers", "Position", "What the rail or micrometer reads, one value a frame, growing away from the "
        "lens. Its zero is anywhere. Typical: 12500, 15000, 17500.", "µm", low=-1e8, high=1e8)
    zernike_rad: tuple[tuple[int, float], ...] | tuple[Terms, ...] = setting(
        (), "terms", "Known terms", "Known Noll terms in radians RMS, for all frames or as a list with one entry a "
        "frame. Typical: none, or 6 = 1.5 for a cylinder lens.", "rad", low=-100, high=100, by_frame=True)
    map_file: str | tuple[str, ...] | None = setting(
        None, "file", "Phase map", "A known phase in radians, such as an SLM's, or a list with one file a frame; its "
        "longer side spans the diameter.", by_frame=True)
    sign_verified: bool = setting(
        False, "flag", "Sign verified", "Someone has confirmed which way the camera moved: positive travel is away "
        "from the lens.")

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [key for key in DEFOCUS_KEYS if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(f"[diversity] has both {given[0]} and {given[1]}: keep one of them.")
        if given and not getattr(self, given[0]):
            raise InputError(f"{given[0]} is empty: give one value for each frame.")
        if len({len(values) for values in self.by_frame.values()}) > 1:
            counts = " and ".join(f"{key} has {len(values)}" for key, values in self.by_frame.items())
            raise InputError(f"{counts} entries: give each list one entry a frame.")

    @property
    def by_frame(self) -> dict[str, tuple[object, ...]]:
        """The lists with one entry a frame, by key. Beside a list of terms or maps, one defocus serves all frames."""
        lists = {key: getattr(self, key) for key in ("zernike_rad", "map_file") if is_by_frame(getattr(self, key))}
        defocus = getattr(self, self.defocus_key) or (0.0,)
        return lists if lists and len(defocus) == 1 else {self.defocus_key: defocus, **lists}

    @property
    def frames(self) -> int:
        """How many frames make one measurement."""
        return max(map(len, self.by_frame.values()))

    @property
    def terms(self) -> tuple[Terms, ...]:
        """The known terms of each frame."""
        return cast(tuple[Terms, ...], self.by_frame.get("zernike_rad") or (self.zernike_rad,) * self.frames)

    @property
    def defocus_key(self) -> str:
        """The key under which the defocus was given."""
        return next((key for key in DEFOCUS_KEYS if getattr(self, key)), "defocus_rad")

    @property
    def is_travel(self) -> bool:
        """Whether the values are lengths along the axis, in µm, and not radians."""
        return self.defocus_key != "defocus_rad"

    @property
    def defocus_unit(self) -> str:
        return "µm" if self.is_travel else "rad"

    @property
    def defocus(self) -> tuple[float, ...]:
        """The defocus of each frame, in whichever unit was given; of `position_um`, the readings as they are."""
        values: tuple[float, ...] = getattr(self, self.defocus_key) or (0.0,)
        return values * (self.frames // len(values))


@dataclass(frozen=True, kw_only=True)
class LightSource(Table):
    """What makes the spot. Whatever is left out is fitted when the frames ask for it."""

    kind: str = setting(
        "point", "choice", "Source", "A point covers beads, pinholes, fibres and stars. A scene is any unknown object "
        "that shines incoherently, and needs two or more frames. Typical: point.", choices=("point", "scene"))
    shape: str = setting(
        "pinhole", "choice", "Source shape", "What has the diameter below. Typical: pinhole, or bead in a microscope.",
        choices=("pinhole", "bead", "fibre"))
    diameter_um: float | None = setting(
        None, "number", "Source size", "Its diameter as imaged to the focus under test; a fibre's mode-field diameter. "
        "Fitted when empty. Typical: 0.2 for a bead.", "µm", low=1e-4, high=1e4)
    seeing: float | None = setting(
        None, "number", "Seeing", "The aperture over Fried's parameter, D / r₀, in long exposures of a star. Fitted "
        "when empty. Typical: 4.", low=0.1, high=100)
    polarisation: str = setting(
        "auto", "choice", "Polarisation", "At high NA: dipoles for fluorescence, or scalar for none. Typical: auto.",
        choices=("auto", "dipoles", "scalar"))


@dataclass(frozen=True, kw_only=True)
class Camera(Table):
    """The camera. Whatever is left out is estimated from the frames."""

    gain_e_per_adu: float | None = setting(
        None, "number", "Gain", "Electrons per count; estimated when empty. Typical: 2.", "e⁻/ADU", low=1e-9, high=1e12)
    read_noise_e: float | None = setting(
        None, "number", "Read noise", "RMS noise of a dark pixel; estimated when empty. Typical: 3.", "e⁻",
        low=0, high=1e6)
    background_adu: float | None = setting(
        None, "number", "Background", "Count of an unlit pixel; estimated when empty. Typical: 100.", "ADU",
        low=-1e12, high=1e12)
    saturation_adu: float | None = setting(
        None, "number", "Saturation", "Count at which pixels clip; found from the plateau when empty. Typical: 4095.",
        "ADU", low=1e-9, high=1e15)
    axis_px: tuple[float, float] | None = setting(
        None, "point", "Optical axis", "Row and column of zero tilt. When empty the spot is centred and the map has no "
        "tilt. Typical: empty.", "px", low=0, high=1e6)
    spot_px: tuple[float, float] | None = setting(
        None, "point", "Spot near", "Row and column near the spot to use when a frame has several. "
        "Typical: empty, for the brightest.", "px", low=0, high=1e6)
    crop_px: int | None = setting(
        None, "integer", "Crop", "Side of the square that is cut out round the spot. Typical: empty, to fit the spot.",
        "px", low=16, high=4096)
    dark_file: str | None = setting(
        None, "file", "Dark frame", "Frames with the beam blocked, at the same exposure and size.")
    flat_file: str | None = setting(
        None, "file", "Flat frame", "Frames of even light at the same size, to correct each pixel's gain.")


@dataclass(frozen=True, kw_only=True)
class BenchFiles(Table):
    """What was measured of the bench beforehand."""

    calibration_file: str | None = setting(
        None, "file", "Calibration", "What Calibrate measured of this bench. Every solve holds it, and fits only what "
        "has changed.")


@dataclass(frozen=True, kw_only=True)
class Solver(Table):
    """The method and its inputs."""

    method: str = setting(
        "auto", "choice", "Method", "How the phase is retrieved. Typical: auto.", choices=tuple(METHODS))
    sparsity: int | None = setting(
        None, "integer", "Sparsity", "Most non-zero pixels (srop, sparse) or Zernike terms (zernike). When empty, srop "
        "takes a tenth of the pupil and the others find it. Typical: 335.", low=1, high=1024**2)
    max_iterations: int | None = setting(
        None, "integer", "Iteration limit", "When empty, the method's own limit. Typical: 1200.", low=1, high=1_000_000)
    tolerance_rad: float | None = setting(
        None, "number", "Tolerance", "srop, gs: stop when the norm of a step, ‖Φₖ − Φₖ₊₁‖, falls below this. "
        "Typical: empty, or 1e-4.", "rad", low=0, high=1e3)
    initial_phase: str = setting(
        "flat", "choice", "First guess", "srop, gs, sparse: the first guess. Typical: flat.",
        choices=("flat", "random", "file"))
    initial_phase_file: str | None = setting(
        None, "file", "First map", "The first guess in radians, such as an earlier export.")
    free_amplitude: bool = setting(
        False, "flag", "Free amplitude", "gs: retrieve the pupil's amplitude too. It needs several frames.")
    last_noll: int = setting(
        37, "integer", "Last term", "Highest Noll term that is fitted and listed. Typical: 37.", low=22, high=120)


@dataclass(frozen=True, kw_only=True)
class Analysis(Table):
    """From the measured wavefront to the part: what is taken out of the map, and over which area it is judged."""

    reference_file: str | None = setting(
        None, "file", "Reference", "An exported map or a calibration of the bench alone, to subtract from each result.")
    remove_noll: tuple[int, ...] = setting(
        (), "integers", "Remove terms", "Noll terms to take out of the map. Typical: none, or 5, 6 for astigmatism.",
        low=1, high=LAST_NOLL)
    focus: str = setting(
        "auto", "choice", "Focus", "Map, figures and limits at best focus, or keep the focus that was found. With "
        "auto, the methods auto and zernike keep it only if a calibration or a measured reference fixes it. "
        "Typical: auto.", choices=("auto", "best", "keep"))
    aim_rad: tuple[tuple[int, float], ...] | None = setting(
        None, "terms", "Aim of the knobs", "Noll terms, RMS, that the knobs' moves lead to. Typical: empty, for zero.",
        "rad", low=-1e3, high=1e3)
    clear_aperture: float = setting(
        1.0, "number", "Clear aperture", "The share of the diameter over which terms are removed and figures taken. "
        "Typical: 1, or 0.9.", low=0.1, high=1)
    excluded_mm: tuple[tuple[float, ...], ...] = setting(
        (), "regions", "Excluded regions", "Discs [x, y, diameter] and polygons [x, y, x, y, x, y, ...] that no figure "
        "counts, from the pupil's centre with y up.", "mm", low=-1e6, high=1e6)
    surface: str = setting(
        "none", "choice", "Surface", "A mirror adds surface heights, positive towards the light. Typical: none.",
        choices=("none", "mirror"))
    incidence_deg: float = setting(
        0.0, "number", "Incidence", "Angle between the beam and the mirror's normal. Typical: 0 or 45.", "°",
        low=0, high=89.9)
    passes: int = setting(
        1, "integer", "Passes", "How often the light meets the part; the map is that of one pass. Typical: 1, or 2 in "
        "autocollimation.", low=1, high=8)
    conic: float = setting(
        0.0, "number", "Conic constant", "Of a concave mirror tested at its centre of curvature; the ideal mirror's "
        "wavefront is taken out. Typical: 0, or -1 for a paraboloid.", low=-100, high=100)
    radius_mm: float | None = setting(
        None, "number", "Radius of curvature", "Of that mirror at its vertex: twice its focal length. Typical: 2400.",
        "mm", low=1e-3, high=1e7)
    focal_length_mm: float | None = setting(
        None, "number", "Focal length", "Of the lens in front of the camera. With it, the collimation of the light "
        "that enters the lens is given. Typical: 200.", "mm", low=0.1, high=1e6)
    focal_plane_um: float | None = setting(
        None, "number", "Focal plane at", "What the rail reads when the sensor is in that lens's focal plane. Typical: "
        "empty with stage travel, which counts from there.", "µm", low=-1e8, high=1e8)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.conic and self.radius_mm is None:
            raise InputError("conic needs radius_mm: give the mirror's radius of curvature first.")

    @property
    def path_per_height(self) -> float | None:
        """By how much a bump on the mirror shortens the path of one pass, for each unit of its height."""
        return 2 * math.cos(math.radians(self.incidence_deg)) if self.surface == "mirror" else None


def _most_nm(label: str, help: str) -> float | None:
    return setting(None, "number", label, help, "nm", low=0, high=1e9)


@dataclass(frozen=True, kw_only=True)
class Limits(Table):
    """What a part must meet. Nanometres are optical path, but for the surface's."""

    rms_nm: float | None = _most_nm("Max. RMS", "RMS of the map without piston and tilt. Typical: 45, or λ/14.")
    pv_nm: float | None = _most_nm("Max. PV", "From its highest pixel to its lowest. Typical: 158, or λ/4.")
    pvr_nm: float | None = _most_nm("Max. PVr", "The robust PV, which single pixels hardly move. Typical: 158.")
    strehl: float | None = setting(
        None, "number", "Min. Strehl", "The lowest Strehl ratio. Typical: 0.8.", low=0, high=1)
    m2: float | None = setting(
        None, "number", "Largest M²", "Of a laser beam, along the worse principal axis. Typical: 1.3.", low=1, high=1e4)
    astigmatism_nm: float | None = _most_nm("Max. astig.", "Noll 5 and 6 together, RMS. Typical: 20.")
    coma_nm: float | None = _most_nm("Max. coma", "Noll 7 and 8 together, RMS. Typical: 20.")
    trefoil_nm: float | None = _most_nm("Max. trefoil", "Noll 9 and 10 together, RMS. Typical: 20.")
    spherical_nm: float | None = _most_nm("Max. spherical", "Noll 11, RMS, of either sign. Typical: 20.")
    terms_nm: tuple[tuple[int, float], ...] = setting(
        (), "terms", "Max. single terms", "Noll terms, RMS, of either sign. Typical: none, or 4 = 30.", "nm",
        low=0, high=1e9)
    slope_urad: float | None = setting(
        None, "number", "Max. RMS slope", "Of the wavefront, within the measured band. Typical: 50.", "µrad",
        low=0, high=1e9)
    surface_rms_nm: float | None = _most_nm("Max. surface RMS", "RMS of a mirror's height. Typical: 15.")
    surface_pv_nm: float | None = _most_nm("Max. surface PV", "PV of a mirror's height. Typical: 63, or λ/10.")
    defect_count: int | None = setting(
        None, "integer", "Max. defects", "Pits, bumps, scratches and dust together. Typical: 3.", low=0, high=499)
    defect_size_mm: float | None = setting(
        None, "number", "Max. defect size", "The longest extent of any defect. Typical: 0.5.", "mm", low=0, high=1e5)
    iso_10110: str | None = setting(
        None, "text", "ISO 10110", "The drawing's tolerance: 3/ for a mirror's surface, 13/ for a wavefront. "
        "Typical: 3/ -(0.5/0.2) RMSi < 0.1; λ = 632.8 nm.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.iso_10110:
            Tolerance.of(self.iso_10110)


@dataclass(frozen=True, kw_only=True)
class Part(Table):
    """What is measured, and by whom: for the report and the headers of exports."""

    name: str | None = setting(None, "text", "Part", "The part's name or drawing number.")
    serial: str | None = setting(None, "text", "Serial number", "Of this piece.")
    operator: str | None = setting(None, "text", "Operator", "Who measured it.")


# fmt: on
