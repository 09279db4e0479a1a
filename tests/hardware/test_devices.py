import math
import os
import signal
import subprocess
import sys
from functools import partial
from threading import Event, current_thread

import numpy as np
import pytest

from srop_core import InputError, save_setup
from srop_core.control.acquisition import acquisition
from srop_core.hardware.choose import Wiring, source_named
from srop_core.hardware.contract import Controls, FailedFrame, Region
from srop_core.hardware.guard import GuardedBench
from srop_core.settings import Setup, SetupArrays
from srop_core.workers import Pool
from tests.simulated_lab import SETUP, Lab


def bench_of(devices, setup=SETUP, **more):
    return GuardedBench(Wiring(devices, **more), setup, SetupArrays())


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        ("mirror", "expose", 1e4),
        ("mirror", "move", 1e6),
        ("mirror", "move", math.nan),
        ("mirror", "push", np.full(32, 1.01)),
        ("mirror", "push", np.full(32, np.nan)),
        ("mirror", "push", np.zeros(31)),
        ("slm", "show", np.zeros((384, 512))),
    ],
)
def test_no_command_leaves_the_declared_range(kind, name, value):
    lab = Lab(kind)
    with pytest.raises(InputError, match="not sent"), bench_of(lab.names) as bench:
        bench.lit = True
        act = {"expose": bench.expose, "move": lambda z_um: bench.take_stage().move(z_um)}
        act.get(name, partial(bench.send, kind))(value)
    assert lab.calls == [("position",)] * (name == "move") + [("close",)]


def test_an_object_is_called_on_the_thread_that_made_it():
    lab, threads = Lab("stage"), set()
    lab.before = lambda name: threads.add(current_thread())
    with bench_of(lab.names) as bench:
        bench.take_stage()
        bench.grab()
    assert threads == {current_thread()} and lab.calls == [("position",), ("grab",), ("close",)]


def test_a_driver_that_outlives_a_run_keeps_its_thread_and_may_ask_for_ctrl_c(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "com_driver", raising=False)
    (tmp_path / "com_driver.py").write_text(
        "import numpy, signal, threading\nowner = threading.current_thread()\nsignal.signal(signal.SIGINT, print)\n"
        "def grab():\n assert threading.current_thread() is owner\n return numpy.ones((20, 20))"
    )
    (tmp_path / "devices.py").write_text("from com_driver import grab\nclose = grab")
    before = signal.signal, signal.getsignal(signal.SIGINT)
    for _ in range(2):
        with bench_of(tmp_path / "devices.py") as bench:
            bench.grab()
        live = source_named(f"devices:{tmp_path / 'devices.py'}")
        live.open()
        assert live.read(30) and not bench.unparked
        live.close()
    assert (signal.signal, signal.getsignal(signal.SIGINT)) == before


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "has no grab"),
        ("grab = 3", "not a function"),
        ("grab = move = print", "TRAVEL_UM in devices.py is missing"),
        ("grab = move = print; TRAVEL_UM = (5, -5)", r"TRAVEL_UM.*\(5, -5\)"),
        ("grab = expose = print; EXPOSURE_MS = (0, 1)", "above zero"),
        ("grab = show = print; SLM_SHAPE = (600.5, 800)", "whole numbers"),
        ("grab = push = print; ACTUATORS = 0", "ACTUATORS"),
        ("grab = print; QUEUED_FRAMES = -1", "QUEUED_FRAMES"),
        ("raise OSError('Error 12\\nThe port is in use')", "Error 12; The port is in use"),
        ("import vendor_sdk", "line 2 of the devices file.*vendor_sdk"),
        ("raise SystemExit('no licence')", "no licence"),
        ("def grab(): pass", "returned nothing"),
    ],
)
def test_a_faulty_devices_file_is_named_and_closed(text, cause, tmp_path):
    (tmp_path / "devices.py").write_text(f"def close(): open(__file__ + '.closed', 'x').close()\n{text}")
    with pytest.raises(InputError, match=cause), bench_of(tmp_path / "devices.py") as bench:
        bench.grab()
    assert (tmp_path / "devices.py.closed").exists()


def test_a_devices_file_is_a_live_source_that_runs_only_when_opened(tmp_path):
    (tmp_path / "sdk.py").write_text("import numpy\nbuffer = numpy.zeros((20, 30))")
    (tmp_path / "devices.py").write_text(
        "import sdk\nlog = open(__file__ + '.log', 'w')\nEXPOSURE_MS = (1, 50)\nexpose = sdk.buffer.fill\n"
        "def grab(): return sdk.buffer\ndef close(): log.write('closed'); log.close()"
    )
    source = source_named(f"devices:{tmp_path / 'devices.py'}")
    assert not (tmp_path / "devices.py.log").exists()
    source.open()
    first = source.read(30)
    source.adjust(Controls(exposure_ms=500))
    assert (first.counts_adu.max(), source.read(30).counts_adu.max()) == (10, 50)
    source.close()
    assert (tmp_path / "devices.py.log").read_text() == "closed"


def test_genicam_keeps_the_newest_frame_and_reports_incomplete_buffers(monkeypatch):
    pytest.importorskip("harvesters")
    source = source_named("genicam:simulated")
    try:
        source.open()
        assert source.stream.data_streams[0].node_map.StreamBufferHandlingMode.value == "NewestOnly"
        with monkeypatch.context() as patch, pytest.raises(FailedFrame, match="lost a frame"):
            patch.setattr("genicam.gentl.Buffer.is_complete", lambda buffer: False)
            source.read(30)
        assert source.grab(Event()).ndim == 2
    finally:
        source.close()


def test_genicam_reads_the_simulated_producer():
    pytest.importorskip("harvesters")
    source = source_named("genicam:simulated#1")
    try:
        source.open()
        source.adjust(Controls(region=Region(0, 0, 200, 320)))
        frame = source.read(30).counts_adu
        assert frame.shape == source.controls.region[2:] == (200, 320) and np.ptp(frame) > 0
        assert source.full_scale_adu == 255
    finally:
        source.close()
    with bench_of("genicam:simulated") as bench:
        assert bench.grab().ndim == 2
    with pytest.raises(InputError, match="choose from 0, 1, 2"), bench_of("genicam:simulated#9"):
        pass


def demo_configuration(tmp_path, direction):
    pytest.importorskip("pymmcore_plus")
    pytest.importorskip("mm_test_adapters")
    camera = {"Mode": "Fluorescent Beads", "PixelType": "16bit", "BeadDensity": 10, "BeadSize": 1, "BeadBlurRate": 1}
    lines = [
        *("Device,Camera,DemoCamera,DCam", "Device,Z,DemoCamera,DStage", "Property,Core,Initialize,1"),
        *(f"FocusDirection,Z,{direction}", "Property,Core,Camera,Camera", "Property,Core,Focus,Z"),
        *(f"ConfigGroup,System,Startup,Camera,{key},{value}" for key, value in camera.items()),
        "ConfigGroup,System,Startup,Z,Position,3",
    ]
    (tmp_path / "demo.cfg").write_text("\n".join(lines) + "\n")
    return f"micromanager:{tmp_path / 'demo.cfg'}"


def test_which_way_micromanagers_stage_counts_is_asked_once_and_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("SROP_HOME", str(tmp_path / "home"))
    asked = []

    def found(direction, answer=None, **more):
        devices = demo_configuration(tmp_path, direction)
        with bench_of(devices, ask_direction=lambda question: asked.append(question) or answer, **more) as bench:
            bench.take_stage()
        return bench.stage.start_um, bench.devices.stage.sign_known, len(asked)

    assert found(1) == (-3, False, 1)
    assert found(1, "away") == found(1) == (3, True, 2)
    assert found(1, rising="towards") == found(1) == (-3, True, 2)
    assert found(0) == (3, False, 3)


def test_micromanagers_native_demo_camera_and_stage_acquire(tmp_path, monkeypatch):
    monkeypatch.setenv("SROP_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("srop_core.hardware.settling.WAITS_S", (0.01, 0.02))
    monkeypatch.setattr("srop_core.control.exposure.LONGEST_MS", 100)
    optics = {"wavelength_nm": 520, "na": 0.4, "pixel_um": 0.25}
    setup = Setup.from_dict({"optics": optics, "pupil": {"diameter_px": 32}, "solver": {"method": "zernike"}})
    setup = setup.changed(solver={"max_iterations": 5})  # its beads are Gaussians, which no wavefront explains
    bench = bench_of(demo_configuration(tmp_path, 0), setup, rising="towards")
    acquired = acquisition(bench, 2)
    assert bench.stage.start_um == -3 and acquired.focus_um == pytest.approx(0, abs=1)
    assert acquired.result.sign_verified and "back where it was" in bench.state


def test_a_faulty_configuration_names_the_cause_on_its_second_line(tmp_path):
    pytest.importorskip("pymmcore_plus")
    (tmp_path / "lab.cfg").write_text("Device,Camera,NoSuchAdapter,Camera\n")
    with pytest.raises(InputError, match="Failed to load device adapter"), bench_of(f"micromanager:{tmp_path}/lab.cfg"):
        pass


def test_a_micromanager_stage_keeps_to_its_adapters_limits_and_is_awaited_though_it_is_never_busy(tmp_path):
    pytest.importorskip("pymmcore_plus")
    lines = [
        *(
            "#py pyDevice,Camera,tests.hardware.adapters,Ramp",
            "#py pyDevice,Z,tests.hardware.adapters,Piezo",
        ),
        *("Property,Core,Initialize,1", "#py Property,Core,Camera,Camera", "#py Property,Core,Focus,Z"),
    ]
    (tmp_path / "lab.cfg").write_text("\n".join(lines) + "\n")
    with bench_of(f"micromanager:{tmp_path / 'lab.cfg'}", rising="towards") as bench:
        stage, bench.lit = bench.take_stage(), True
        assert stage.travel_um == (-400, 0) and stage.move(-350) == -350
        with pytest.raises(InputError, match="not sent"):
            stage.move(-401)


def test_micromanagers_slm_displays_the_pattern(tmp_path):
    pytest.importorskip("pymmcore_plus")
    from tests.hardware import adapters

    lines = [
        *(
            "#py pyDevice,Camera,tests.hardware.adapters,Ramp",
            "#py pyDevice,SLM,tests.hardware.adapters,Panel",
        ),
        *("Property,Core,Initialize,1", "#py Property,Core,Camera,Camera", "#py Property,Core,SLM,SLM"),
    ]
    (tmp_path / "slm.cfg").write_text("\n".join(lines) + "\n")
    grey = np.arange(24 * 32).reshape(24, 32).astype(np.uint8)
    with bench_of(f"micromanager:{tmp_path / 'slm.cfg'}") as bench:
        bench.send("slm", grey)
    assert np.array_equal(adapters.displayed[-1], grey)


def test_the_manuals_devices_file_drives_a_bench(tmp_path, request):
    page = (request.config.rootpath / "docs" / "devices.md").read_text(encoding="utf-8")
    (tmp_path / "devices.py").write_text(page.split("```py\n")[1].split("```")[0], encoding="utf-8")
    (tmp_path / "vendor.py").write_text(
        "from unittest.mock import Mock\nimport numpy\nparts = Mock(moving=False, position_mm=12.5, channels=3)\n"
        "parts.go_to_mm.side_effect = lambda mm: setattr(parts, 'position_mm', mm)\n"
        "parts.snap.return_value = numpy.ones((20, 20))\nCamera = Stage = Mirror = lambda *port: parts"
    )
    with bench_of(tmp_path / "devices.py") as bench:
        bench.take_stage()
        bench.expose(2)
        bench.lit = True
        bench.stage.move(13_000)
        bench.send("mirror", np.array([-1.0, 0, 1]))
        assert bench.grab().shape == (20, 20)
    parts = sys.modules.pop("vendor").parts
    assert [call.args[0] for call in parts.go_to_mm.mock_calls] == [13, 12.5] and parts.exposure_us == 2000
    assert parts.set_volts.call_args.args[0].tolist() == [20, 100, 180] and parts.disconnect.call_count == 3


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send it to one process")
def test_terminating_live_closes_the_camera(tmp_path):
    (tmp_path / "devices.py").write_text(
        "import numpy, os, signal\ndef grab(): os.kill(os.getpid(), signal.SIGTERM); return numpy.zeros((64, 64))\n"
        "def close(): open(__file__ + '.closed', 'x').close()"
    )
    save_setup(SETUP.changed(diversity={"defocus_um": [500]}), tmp_path / "setup.toml")
    words = "live", "--source=devices:devices.py", "--setup=setup.toml"
    done = subprocess.run([sys.executable, "-m", "srop_core.cli", *words], cwd=tmp_path, check=False)
    assert done.returncode == 130 and (tmp_path / "devices.py.closed").exists()


def test_a_worker_limits_apples_blas_too():
    pool = Pool(os.getenv, 1)
    try:
        assert dict(pool.map(["VECLIB_MAXIMUM_THREADS"], lambda: False)) == {"VECLIB_MAXIMUM_THREADS": "1"}
    finally:
        pool.close()
