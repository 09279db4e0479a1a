"""A frame taken after a change was exposed after it, whatever the camera queues and however slow the device is."""

import math
import time
from collections import deque
from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import srop_core
from srop_core.hardware import settling
from srop_core.hardware.contract import Controls, Frame, Region
from srop_core.hardware.folder import WatchedFolder
from srop_core.hardware.genicam import EMULATOR, BaslerCamera, FeatureCamera
from srop_core.hardware.settling import BEAM, EXPOSURE, Settling
from tests.simulated_lab import SETUP, Lab

X = np.arange(64)


def spot(place, rng):
    return rng.poisson(100 + 2000 * np.exp(-(((X - place) / 4) ** 2)) + 0 * X[:16, None])


def place_of(frame):
    light = np.maximum(frame.mean(0) - 200, 0)
    return light @ X / light.sum()


def camera(queued_frames=None):
    return SimpleNamespace(queued_frames=queued_frames, controls=Controls(10))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 5), st.lists(st.tuples(st.integers(12, 50), st.booleans(), st.integers(1, 3)), max_size=8))
def test_a_queue_is_found_also_if_a_new_exposure_empties_it(depth, steps):
    rng, now = np.random.default_rng(0), [30]
    queue = deque(now * depth)

    def grab():
        queue.append(now[0])
        return spot(queue.popleft(), rng)

    frames = Settling(camera(), grab, time.sleep)
    frames.frame()
    for place, new_exposure, count in steps:
        frames.changing(BEAM)
        now[0] = place
        if new_exposure:
            frames.changing(EXPOSURE)
            queue = deque(now * depth)
        for _ in range(count):
            assert place_of(frames.frame()) == pytest.approx(place, abs=0.2)


@pytest.mark.parametrize(("depth", "declared"), [(4, None), (14, 14)])
def test_a_camera_that_queues_gives_the_right_map(depth, declared):
    lab = Lab("stage").queueing(depth)
    if declared:
        lab.names.QUEUED_FRAMES = declared
    result = srop_core.acquire(lab.names, SETUP, planes=2)
    assert result.verdict == "good"
    assert [term.rad for term in result.zernike[4:22]] == pytest.approx(lab.terms_rad()[4:22], abs=0.01)


@pytest.mark.parametrize("time_constant_s", [0.01, 0.1, 0.3, 0.5])
def test_a_panel_gets_the_time_that_it_needs_and_little_more(time_constant_s, monkeypatch):
    rng, panel = np.random.default_rng(0), SimpleNamespace(clock_s=0.0, place=20.0, aim=20.0)
    monkeypatch.setattr(settling, "monotonic", lambda: panel.clock_s)

    def pause(seconds):
        panel.clock_s += seconds
        panel.place = panel.aim + (panel.place - panel.aim) * math.exp(-seconds / time_constant_s)

    frames = Settling(camera(0), lambda: spot(panel.place, rng), pause)
    for panel.aim in 20.0, 20.0, 40.0, 15.0, 35.0:
        frames.changing("SLM")
        assert place_of(frames.frame()) == pytest.approx(panel.aim, abs=0.4)
    assert frames.settle_s.get("SLM", settling.WAITS_S[-1]) <= max(0.201, 16 * time_constant_s)


def test_a_streaming_camera_drops_its_buffers_and_the_frames_under_way():
    class Pipeline(FeatureCamera):
        """Oldest first, with a frame on the cable and one on the sensor."""

        name, state, frames = "Pipeline", 0, deque([0] * 6)
        open = close = _node = print

        def _stream(self, running):
            self.frames.clear()

        def read(self, timeout_s):
            self.frames.append(self.state)
            return Frame(np.array(self.frames.popleft()))

    pipeline = Pipeline()
    for pipeline.state in 1, 2:
        assert pipeline.grab(Event()) == pipeline.state


def test_a_basler_frame_is_exposed_after_the_call(monkeypatch):
    monkeypatch.setenv("PYLON_CAMEMU", "1")
    pytest.importorskip("pypylon.pylon")
    basler = BaslerCamera(EMULATOR)
    basler.open()
    try:
        basler.adjust(Controls(1, region=Region(0, 0, 32, 32)))
        basler.camera.TestImageSelector.Value = "Testimage1"
        while not basler.read(20).skipped:  # its buffers now hold the ramp
            time.sleep(0.05)
        time.sleep(0.05)
        basler.camera.TestImageSelector.Value = "Off"
        assert np.ptp(basler.grab(Event())) == 0
    finally:
        basler.close()


@pytest.mark.parametrize(("unasked", "taken"), [(1, 2), (2, 5)])
def test_a_folder_passes_over_the_files_under_way_only_if_they_come_by_themselves(unasked, taken, tmp_path):
    folder, numbers = WatchedFolder(tmp_path), iter(range(1, 9))

    def save():
        number = next(numbers)
        tifffile.imwrite(tmp_path / f"{number}.tif", np.full((16, 16), number, np.uint16))

    folder.open()
    for _ in range(unasked):
        save()
    time.sleep(0.05)
    read = folder.read
    folder.read = lambda timeout_s: save() or read(20)
    assert folder.grab(Event())[0, 0] == taken
