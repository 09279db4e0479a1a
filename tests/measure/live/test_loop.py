import csv
import time
from collections import deque
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from srop_core.errors import InputError
from srop_core.hardware.contract import Controls, FailedFrame, Frame, Region, Source
from srop_core.hardware.genicam import EMULATOR, BaslerCamera
from srop_core.hardware.mount import SimulatedMount
from srop_core.measure.live import loop as module
from srop_core.measure.live.conditions import Average, with_method
from srop_core.measure.live.loop import DARK_FRAMES, LiveLoop
from srop_core.measure.live.reading import QUANTITIES, Quantity
from srop_core.measure.live.trend import Trend, TrendLog
from srop_core.measure.tracking.tracker import Tracker
from srop_core.settings import METHODS, Setup, SetupArrays
from srop_core.simulation.frames import simulate

SETUP = Setup.from_dict(
    {
        "optics": {"wavelength_nm": 632.8, "sampling": 2.5},
        "diversity": {"defocus_rad": [5]},
        "camera": {"gain_e_per_adu": 2, "read_noise_e": 3},
        "solver": {"method": "zernike", "last_noll": 22},
    }
)


def frame(seed=0, **scene):
    return simulate(SETUP.changed(simulation={"oversampling": 2, "seed": seed, **scene})).frames[0]


class Scripted(Source):
    """Gives frames and raises errors, in the order of its script."""

    name = "The script"

    def __init__(self, *script):
        self.script, self.events = deque(script), []

    def open(self):
        self.events.append("open")

    def close(self):
        self.events.append("close")

    def adjust(self, request):
        self.events.append(request)
        self.controls = self.controls.updated(request)

    def read(self, timeout_s):
        item = self.script.popleft() if self.script and timeout_s else None  # none comes during a solve
        if item is None:
            time.sleep(min(timeout_s, 0.01))
        if isinstance(item, Exception):
            raise item
        return Frame(item) if isinstance(item, np.ndarray) else item


def started(source, setup=SETUP, arrays=None):
    told = []
    loop = LiveLoop(source, setup, arrays, trend=Trend(), tell=told.append)
    loop.told = told
    loop.open()
    return loop


def solved(loop):
    return next(reading for reading in (loop.step() for _ in range(50)) if reading)


def terms(reading, nolls=range(5, 12)):
    return {noll: reading.result.zernike[noll - 1].rad for noll in nolls}


def truth(bench):
    return pytest.approx({noll: rad for noll, rad in bench.terms_rad().items() if noll >= 5}, abs=0.02)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr("srop_core.measure.live.feed.REOPEN_S", (0, 0))
    monkeypatch.setattr(module, "READ_S", 0.03)


@pytest.fixture
def bench():
    bench = SimulatedMount(seed=1)
    bench.misalign(0.4)
    return bench


def test_it_follows_the_knobs_and_finds_the_lock_again_after_a_knock(bench):
    loop = started(bench)
    cold = solved(loop)
    for _ in range(4):
        bench.turns["decentre_x"] += 0.05
        assert terms(warm := solved(loop)) == truth(bench)
    assert warm.result.iterations < cold.result.iterations
    bench.misalign(1.5)
    assert terms(solved(loop)) == truth(bench)
    assert loop.trend.best.result.rms_rad < 0.7


@pytest.mark.parametrize("method", METHODS)
def test_any_method_runs_live(method):
    setup = with_method(SETUP.changed(solver={"sparsity": 3}), method).changed(solver={"max_iterations": 5})
    loop = started(Scripted(frame(0), frame(1)), setup)
    assert [(r.number, r.result.method) for r in (loop.step(), loop.step())] == [(0, method), (1, method)]


def test_every_fault_is_told_and_tracking_resumes():
    good, nans = frame(zernike_rad={8: 0.3}), np.full((160, 160), np.nan)
    faults = [FailedFrame("Lost one."), InputError("Unplugged."), frame(photons=0), nans, 0 * good, good[:8, :8]]
    source = Scripted(*(item for fault in faults for item in (fault, good)))
    loop = started(source)
    loop.adjust(Controls(exposure_ms=3))
    for state in "waiting", "lost", "unsolved", "unsolved", "unsolved", "unsolved":
        assert (loop.step(), loop.status.state) == (None, state)
        assert "inside SROP" not in loop.status.text
        assert terms(loop.step())[8] == pytest.approx(0.3, abs=0.02)
        assert loop.status.state == "tracking"
    assert loop.told == ["Lost one."]
    assert source.events == ["open", Controls(3), "close", "open", Controls(3)]


def test_an_emulated_basler_camera_is_tracked_across_an_unplugging(tmp_path, monkeypatch):
    monkeypatch.setenv("PYLON_CAMEMU", "1")
    pytest.importorskip("pypylon.pylon")
    tifffile.imwrite(tmp_path / "psf.tif", frame(zernike_rad={7: -0.3}, bit_depth=12, photons=5e5) << 4)

    class Replaying(BaslerCamera):
        def open(self):
            super().open()
            self.camera.StopGrabbing()
            self.camera.TestImageSelector.Value, self.camera.ImageFileMode.Value = "Off", "On"
            self.camera.ImageFilename.Value = str(tmp_path / "psf.tif")

    monkeypatch.setattr(module, "READ_S", 1)
    loop = LiveLoop(Replaying(EMULATOR), SETUP)
    loop.open(Controls(region=Region(0, 0, 160, 160)))
    try:
        assert terms(solved(loop))[7] == pytest.approx(-0.3, abs=0.02)
        solved(loop)  # past the frames that came during the first solve
        loop.source.camera.FirePnPCallback.Execute()
        assert any(not loop.step() and loop.status.state == "lost" for _ in range(100))
        assert terms(solved(loop))[7] == pytest.approx(-0.3, abs=0.02)
        assert loop.shot.counts_adu.shape == (160, 160)
    finally:
        loop.close()


def test_a_solver_that_crashes_does_not_end_the_loop(monkeypatch, caplog):
    loop = started(Scripted(frame(), frame()))
    with monkeypatch.context() as patch:
        patch.setattr(Tracker, "solve", lambda *_: 1 / 0)
        assert loop.step() is None
    assert "ZeroDivisionError" in loop.status.text and "ZeroDivisionError" in caplog.text
    assert loop.step().result.verdict == "good"


def test_an_impossible_setup_is_refused_at_the_start_and_waited_out_later():
    stack = SETUP.changed(diversity={"defocus_rad": [4, 5]})
    with pytest.raises(InputError, match="defocus has 2 values"):
        started(Scripted(), stack)
    loop = started(Scripted(frame()))
    loop.set_setup(SETUP.changed(pupil={"shape": "mask"}))
    assert (loop.step(), loop.status.state, "mask_file" in loop.status.text) == (None, "refused", True)
    loop.set_setup(SETUP)
    assert loop.step().result.verdict == "good"


def test_an_average_has_the_right_noise_model_and_smaller_error_bars():
    loop = started(Scripted(*(frame(seed, photons=2e5) for seed in range(10))))
    single, loop.averaged = loop.step(), 9
    mean = solved(loop)
    assert (mean.averaged, len(loop.source.script)) == (9, 0)
    camera, dark_adu = mean.result.setup.camera, loop.shot.counts_adu[:12]
    assert camera.read_noise_e / camera.gain_e_per_adu == pytest.approx(dark_adu.std(), rel=0.1)
    assert mean.result.chi_squared == pytest.approx(1, abs=0.3)
    assert single.result.zernike[7].sigma_rad / mean.result.zernike[7].sigma_rad > 1.5


def test_a_pixel_that_clipped_once_stays_clipped_in_the_average():
    average = Average()
    for counts in [255, 255, 255, 10], [255, 255, 201, 20]:
        average.add(Frame(np.array([counts], np.uint8)))
    assert average.mean_adu().tolist() == [[255, 255, 255, 15]]


def test_a_dark_frame_waits_for_the_blocked_beam_and_lasts_until_the_exposure_changes():
    pattern = np.random.default_rng(0).integers(0, 12, (160, 160)).astype(np.uint16)
    pattern[70, 75] = 3000
    pattern[20:40, 30:50] += 60  # stray light, which blocking the beam leaves
    darks = [frame(seed, photons=0) + pattern for seed in range(DARK_FRAMES)]
    loop = started(Scripted(frame() + pattern, *darks, frame() + pattern, frame() + pattern))
    loop.wants_dark = True
    assert loop.step() is None and loop.status.text.startswith("Block the beam")
    assert solved(loop).result.chi_squared < 1.3
    assert np.std(loop.captures.dark.mean_adu - pattern) < 0.7
    loop.adjust(Controls(exposure_ms=1))
    loop.step()
    assert loop.captures.dark is None and "dark frame was dropped" in loop.told[-1]


def test_a_reference_is_subtracted_until_the_optics_change(bench):
    loop = started(bench)
    loop.captures.reference = solved(loop).result
    bench.turns["decentre_y"] = 0.2
    assert terms(solved(loop)) == pytest.approx(dict.fromkeys(range(5, 12), 0) | {7: 0.2, 5: 0.08}, abs=0.02)
    assert loop.trend.best is loop.reading
    loop.set_setup(SETUP.changed(optics={"wavelength_nm": 500}))
    assert terms(solved(loop)) == truth(bench)
    assert "reference was dropped" in loop.told[-1]


def test_focus_is_read_out_and_judged_but_counts_in_the_rms_only_against_a_reference():
    loop = started(Scripted(*(frame(seed, zernike_rad={4: focus, 8: 0.2}) for seed, focus in enumerate([0.6, 0.9]))))
    first = loop.step()
    assert (first.figures[4], first.result.rms_rad) == pytest.approx((0.6, 0.2), abs=0.05)
    assert first.outcomes({"focus": 0.1, "rms": 0.3}) == {"focus": "fail", "rms": "pass"}
    loop.captures.reference = first.result
    moved = loop.step()
    assert (moved.figures[4], moved.result.rms_rad) == pytest.approx((0.3, 0.3), abs=0.05)


def test_a_region_keeps_the_sensors_axis_and_calibration():
    whole, region = frame(frame_px=(300, 400), zernike_rad={2: 0.5}), Region(60, 130, 170, 180)
    setup, dark = SETUP.changed(camera={"axis_px": (150, 200)}), SetupArrays(dark_adu=np.full((300, 400), 100.0))
    loop = started(Scripted(region.of(whole)), setup, dark)
    loop.adjust(Controls(region=region))
    assert terms(loop.step(), (2, 3)) == pytest.approx({2: 0.5, 3: 0}, abs=0.03)


def test_tilt_counts_from_the_reference_through_a_new_region_and_setup():
    there, moved, region = frame(), frame(1, zernike_rad={2: 1, 3: -0.5}), Region(10, 20, 140, 130)
    loop = started(Scripted(there, there, region.of(moved)))
    loop.captures.reference = loop.step().result
    assert loop.step().tilt_rad == (0, 0)
    loop.adjust(Controls(region=region))
    loop.set_setup(SETUP.changed(knobs={"steer": {2: 2}}))
    assert (reading := loop.step()).tilt_rad == pytest.approx((1, -0.5), abs=0.03)
    assert reading.moves == pytest.approx({"steer": -0.5}, abs=0.02)


def test_a_changed_gain_is_estimated_in_place_of_the_declared_one(bench):
    loop = started(bench)
    loop.adjust(Controls(exposure_ms=2, gain=14))
    reading = solved(loop)
    assert terms(reading) == truth(bench)
    for result in reading.result, solved(started(bench)).result:
        assert result.setup.camera.gain_e_per_adu is None and result.verdict != "bad"


def test_a_slow_sources_last_frame_is_solved_again_for_a_new_setup_or_reference():
    loop = started(Scripted(frame(zernike_rad={4: 0.2, 8: 0.3})))
    first = loop.step()
    assert loop.step() is None
    loop.set_setup(SETUP.changed(analysis={"remove_noll": [4]}))
    assert terms(loop.step(), (4, 8)) == pytest.approx({4: 0, 8: 0.3}, abs=0.02)
    loop.captures.reference = first.result
    assert loop.step().result.rms_rad < 0.01 and loop.step() is None


def test_the_meter_follows_a_spot_that_jumps_across_a_large_frame():
    places = [{"off_centre_px": (-200, -300)}, {"off_centre_px": (150, 300), "photons": 2e7}]
    loop = started(Scripted(*(frame(frame_px=(600, 900), bit_depth=12, **place) for place in places)))
    assert [loop.step().exposure.saturated_px > 0 for _ in places] == [False, True]


def test_an_old_frame_is_stale_and_a_bad_verdict_neither_passes_nor_counts_as_best():
    junk = frame().copy()
    junk[60:80, 60:100] = 2000
    source = Scripted(junk, Frame(frame(zernike_rad={7: 0.3, 8: -0.4}), taken_s=-1e6))
    loop = started(source, SETUP.changed(solver={"max_iterations": 30}))
    bad = loop.step()
    assert (bad.result.verdict, bad.outcomes({"rms": 1e9}), loop.trend.best) == ("bad", {"rms": "undecided"}, None)
    old = loop.step()
    assert old.stale and QUANTITIES["coma"].of(old.figures) == pytest.approx(0.5, abs=0.02)
    limits = {"coma": 0.45, "z8": 0.45, "strehl": 0.7, "rms": 0.1}
    assert old.outcomes(limits) == {"coma": "fail", "z8": "pass", "strehl": "pass", "rms": "fail"}
    assert old.outcomes({"z8": abs(old.figures[8]) + 1e-5}) == {"z8": "undecided"}


def test_a_read_out_without_a_limit_of_its_own_is_judged_by_its_error(monkeypatch):
    monkeypatch.setitem(QUANTITIES, "quadrafoil", Quantity("Quadrafoil", (14, 15), 0.1))
    reading = started(Scripted(frame(zernike_rad={14: 0.2}))).step()
    assert [reading.outcomes({"quadrafoil": rad})["quadrafoil"] for rad in (0.1, 0.3)] == ["fail", "pass"]


def test_a_result_is_current_only_until_something_is_lost_or_changed(monkeypatch):
    monkeypatch.setattr("srop_core.measure.live.reading.FRESH_S", 600)
    loop = started(source := Scripted())
    for event in (
        lambda: (source.script.append(FailedFrame("Lost one.")), loop.step()),
        lambda: (source.script.append(frame(photons=0)), loop.step()),
        lambda: loop.set_setup(SETUP.changed(limits={"rms_nm": 1})),
        lambda: setattr(loop.captures, "reference", loop.reading.result),
        loop.stopping.set,
    ):
        source.script.append(frame())
        assert loop.step() and loop.current
        event()
        assert not loop.current


def test_repeats_own_up_to_lost_frames_and_take_no_file_from_before_the_start():
    loop = started(
        Scripted(Frame(frame(3), existing=True), frame(1), frame(photons=0), FailedFrame("Lost one."), frame(2))
    )
    loop.gather(2)
    assert [bool(loop.step()) for _ in range(5)] == [False, True, False, False, True]
    assert (loop.mean.repeats, len(loop.mean.left_out)) == (2, 2)


def test_the_trend_keeps_only_its_newest_readings():
    reading, trend = started(Scripted(frame())).step(), Trend(capacity=50)
    assert len(trend.since(0)[0]) == 0
    for second in range(120):
        trend.add(replace(reading, solved_s=second))
    assert trend.since(0)[0].tolist() == list(range(70, 120))
    assert trend.since(99, most=5)[0].tolist() == [100, 105, 110, 115, 119]
    trend.clear()
    trend.add(reading)  # taken before the clearing
    assert (len(trend.since(0)[0]), trend.best) == (0, None)


def test_the_log_is_on_disk_at_once_and_is_continued_after_a_crash(tmp_path):
    path = tmp_path / "trend.csv"
    for name in "=cmd()\n.tif", "second.tif":
        loop = started(Scripted(Frame(frame(zernike_rad={8: 0.3}), name)))
        loop.set_log(TrendLog(path))
        loop.step()
        rows = list(csv.DictReader(path.read_text().splitlines()))
        loop.close()
        with path.open("a") as file:
            file.write("2030-01-01T00:0")
    assert [row["file"] for row in rows] == ["'=cmd() .tif", None, "second.tif"]
    assert float(rows[-1]["z8_rad"]) == pytest.approx(0.3, abs=0.02)


def test_the_log_overwrites_nothing_and_its_failure_stops_nothing(tmp_path, monkeypatch):
    (tmp_path / "thesis.csv").write_text("precious")
    for name, cause in ("thesis.csv", "not a trend log"), ("no/trend.csv", "cannot be written"):
        with pytest.raises(InputError, match=cause):
            TrendLog(tmp_path / name)
    assert (tmp_path / "thesis.csv").read_text() == "precious"
    loop, trend_log = started(Scripted(frame(), frame())), TrendLog(tmp_path / "trend.csv")
    trend_log.close()
    monkeypatch.setattr(trend_log, "_file", trend_log.path.open("rb"))
    loop.set_log(trend_log)
    assert loop.step() and loop.step() and trend_log.failed
    assert len(loop.told) == 1 and "cannot be written" in loop.told[0]


def test_the_exposure_follows_a_spot_that_shrinks_and_waits_out_a_blocked_beam(bench, monkeypatch):
    monkeypatch.setattr(module, "LOOK_S", 0)
    bench.turns["focus"] = -2
    loop = started(bench)
    loop.auto_exposure = True
    solved(loop)
    wide_ms = bench.controls.exposure_ms
    for turns in np.minimum(np.linspace(-2, 1.8, 20), 0.8):
        bench.turns["focus"] = turns
        reading = solved(loop)
    assert (reading.verdict, 0.3 <= reading.exposure.peak_fraction < 1) == ("good", True)
    bench.blocked, narrow_ms = True, bench.controls.exposure_ms
    assert not any(loop.step() for _ in range(5)) and bench.controls.exposure_ms == narrow_ms < wide_ms / 3
    loop.close()


@pytest.fixture
def slow_solver(monkeypatch):
    """Holds each full solve for as long as `holds(cancel)`."""
    in_full = Tracker._in_full

    def hold(holds):
        def held(self, frames, warm, cancel):
            while holds(cancel) and not cancel.wait(0.005):
                pass
            return in_full(self, frames, warm, cancel)

        monkeypatch.setattr(Tracker, "_in_full", held)

    return hold


class Streaming(Scripted):
    def read(self, timeout_s):
        return super().read(1)


def test_frames_that_come_during_a_solve_are_shown_at_once_and_caught_up_with(slow_solver, monkeypatch):
    monkeypatch.setattr("srop_core.measure.tracking.tracker.PAUSE_S", 600)
    frames = [frame(step, zernike_rad={6: 0.15 * step}) for step in range(7)]
    loop = started(source := Streaming(*frames))
    slow_solver(lambda _: source.script)
    assert terms(loop.step())[6] == pytest.approx(0, abs=0.02) and loop.shot.counts_adu is frames[-1]
    slow_solver(
        lambda _: pytest.fail("The fast fit has lost the knob.") if not loop._pipeline.tracker._renewal else False
    )
    assert terms(loop.step())[6] == pytest.approx(0.9, abs=0.02)
    loop.close()


def test_a_slow_solve_that_is_merely_due_does_not_give_way(slow_solver, monkeypatch):
    loop = started(source := Streaming(frame()))
    assert loop.step()
    monkeypatch.setattr("srop_core.measure.tracking.tracker.OLDEST_S", 0)
    source.script.extend([frame(1)] * 10)
    slow_solver(lambda _: source.script)
    assert loop.step().verdict == "good"


def test_the_solve_of_a_frame_with_a_hand_in_the_beam_gives_way_to_a_clear_one(slow_solver):
    loop, hand = started(source := Streaming(frame())), frame(1).copy()
    assert loop.step()
    hand[:, :78] = hand[0, 0]
    source.script.extend([hand, frame(2), frame(3)])
    slow_solver(lambda _: source.script or loop._feed.backlog)  # without end, unless it is cut short
    assert loop.step() is None and not loop.current
    slow_solver(lambda _: False)
    assert loop.step().verdict == "good"
    loop.close()
