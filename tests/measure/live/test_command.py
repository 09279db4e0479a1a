import json
import subprocess
import sys

import pytest

from srop_core.cli.main import main
from srop_core.cli.simulate import BENCH
from srop_core.hardware.choose import source_named
from srop_core.hardware.contract import FailedFrame
from srop_core.io.images import write_frames
from srop_core.io.setup_file import save_setup
from srop_core.measure.live.loop import LiveLoop
from srop_core.simulation.frames import simulate
from tests.measure.live.test_loop import SETUP, Scripted, frame


def test_a_folder_gives_one_flushed_line_of_json_for_each_frame(tmp_path):
    def write(name, **scene):
        write_frames(tmp_path / name, simulate(BENCH.changed(simulation=scene)).frames, BENCH)

    save_setup(BENCH, tmp_path / "setup.toml")
    write("0.tif", zernike_rad={8: 0.3})
    options = ["--source", f"folder:{tmp_path}", "--setup", tmp_path / "setup.toml", "--count=2", "--limit=coma=0.2"]
    command = [sys.executable, "-m", "srop_core.cli", "live", "--json", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            first = json.loads(process.stdout.readline())
            write("1.tif", photons=0)
            assert any("no spot" in line for line in process.stderr)
            write("2.tif", zernike_rad={8: 0.1})
            (second,) = map(json.loads, process.stdout)
            assert process.wait(60) == 0
        finally:
            process.kill()
    for line, number, name, coma in (first, 0, "0.tif", 0.3), (second, 1, "2.tif", 0.1):
        assert (line["frame"], line["file"], line["method"]) == (number, name, "zernike")
        assert line["zernike"][7]["rad"] == pytest.approx(coma, abs=0.02)
        assert line["passed"] == {"coma": coma < 0.2}
    assert first["time"] < second["time"]


def test_a_file_from_before_the_start_is_shown_but_never_passes(tmp_path, capsys):
    write_frames(tmp_path / "0.tif", simulate(BENCH.changed(simulation={})).frames, BENCH)
    save_setup(BENCH.changed(limits={"rms_nm": 500}), tmp_path / "s.toml")
    command = ["live", f"--source=folder:{tmp_path}", f"--setup={tmp_path / 's.toml'}", "--count=1", "--json"]
    assert main([*command, "--limit=coma=1"]) == 0
    line = json.loads(capsys.readouterr().out)
    assert (line["verdict"], line["conformity"], line["passed"]) == ("good", "undecided", {"coma": False})
    assert main([*command, "--require-pass", "--timeout=0.3"]) == 4
    assert "No new frame" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("script", "options", "status"),
    [
        ("good good", "--count=2", 0),
        ("good good", "--count=2 --limit=coma=0.1", 3),
        ("good good", "--repeats=2 --limit=coma=0.1", 3),
        ("good dark good", "--count=2", 4),
        ("good lost good", "--count=2", 4),
        ("good dark", "--count=2", 4),
        ("good", "--repeats=2", 4),
        ("", "--count=1", 4),
    ],
)
def test_a_run_passes_only_if_every_frame_did(script, options, status, tmp_path, monkeypatch):
    items = {"good": frame(zernike_rad={8: 0.3}), "dark": frame(photons=0), "lost": FailedFrame("Lost one.")}
    monkeypatch.setattr("srop_core.cli.live.source_named", lambda *_: Scripted(*map(items.get, script.split())))
    save_setup(SETUP.changed(limits={"rms_nm": 100}), tmp_path / "s.toml")
    command = ["live", "--source=script", f"--setup={tmp_path / 's.toml'}", "--require-pass", "--timeout=0.3"]
    assert main([*command, *options.split()]) == status


def test_the_simulator_needs_no_setup_and_takes_the_cameras_options(tmp_path, capsys):
    options = ["--count=2", "--average=2", "--exposure-ms=5", "--region=150,150,140,140", "--limit=strehl=0.95"]
    assert main(["live", "--source=simulator:0", f"--log={tmp_path / 'trend.csv'}", *options]) == 0
    out, err = capsys.readouterr()
    assert out.count("PASS") == len(out.splitlines()) == 2
    assert "Saturated" not in err
    assert main(["live", "--source=simulator:0", "--count=2", "--gain=12", "--exposure-ms=10"]) == 0
    assert capsys.readouterr().err.count("Saturated") == 1
    assert main(["live", "--source=simulator:0", "--count=2", "--gain=12"]) == 0
    assert "Saturated" not in capsys.readouterr().err
    assert len((tmp_path / "trend.csv").read_text().splitlines()) == 3


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--source=folder:nowhere --setup=s.toml", "nowhere"),
        ("--source=folder:.", "--setup"),
        ("--source=folder:. --setup=s.toml --log=trend.csv", "outside the watched folder"),
        ("--source=folder:. --setup=s.toml --exposure-ms=3", "no exposure"),
        ("--source=folder:. --setup=s.toml --set=diversity.defocus_um=[1,2]", "defocus has 2"),
        ("--source=micromanager:none.cfg --setup=s.toml", "none.cfg"),
        ("--source=simulator --count=0", "--count"),
        ("--source=simulator --teach==1", "KNOB=TURNS"),
        ("--source=simulator --exposure-ms=nan", "--exposure-ms"),
        ("--source=simulator --limit=comma=1", "comma"),
        ("--source=simulator --region=1,2,3", "--region"),
    ],
)
def test_bad_input_gets_one_sentence(options, named, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_setup(BENCH, "s.toml")
    assert main(["live", *options.split()]) == 2
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines()), named in err) == ("", 1, True)


def test_only_the_program_changes_the_allocator(monkeypatch):
    calls = []
    monkeypatch.setattr("srop_core.threads._call", lambda name, *_: calls.append(name))
    loop = LiveLoop(source_named("simulator"), BENCH)
    loop.open()
    loop.close()
    assert "mallopt" not in calls
    assert main(["live", "--source=simulator:0", "--count=1"]) == 0
    assert "mallopt" in calls
