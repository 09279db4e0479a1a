"""Frames a second through the alignment view, with the window drawing: python tests/benchmarks/live_rate.py

It needs a display; on a machine with none, put `xvfb-run -a -s "-screen 0 1366x768x24"` first.
"""

import argparse
import os
import statistics
import sys
import tempfile
from itertools import cycle
from pathlib import Path
from time import monotonic, process_time

import numpy as np
import tifffile
from PyQt6.QtCore import QEvent, QEventLoop, QObject, QTimer
from PyQt6.QtWidgets import QApplication

from srop_core.cli.simulate import BENCH
from srop_core.hardware.contract import Frame, Source
from srop_core.hardware.folder import WatchedFolder
from srop_core.simulation.frames import simulate
from srop_gui.pages.live.view import LiveView
from srop_gui.widgets import theme

SMALL, LARGE = "176 x 176 frame in memory", "5-megapixel frame in memory"


class Memory(Source):
    """A camera that is always faster than the solver."""

    name = "The memory"

    def __init__(self, frames):
        self._frames = cycle(frames)

    def open(self):
        pass

    def close(self):
        pass

    def read(self, timeout_s):
        return Frame(next(self._frames))


class FedFolder(WatchedFolder):
    """Writes each file just before it is read, so the rate includes the writing."""

    def __init__(self, folder, frames, old_files):
        folder.mkdir()
        for number in range(old_files):
            (folder / f"old {number}.tif").touch()
        super().__init__(folder)
        self._frames, self._number = cycle(frames), 0

    def read(self, timeout_s):
        self._number += 1
        tifffile.imwrite(self.folder / f"frame {self._number}.tif", next(self._frames))
        return super().read(timeout_s)


class Paints(QObject):
    count = 0

    def eventFilter(self, watched, event):
        self.count += event.type() == QEvent.Type.Paint
        return False


def turning(frame_px=None, off_centre_px=(0, 0), count=20):
    """Coma and astigmatism go round a circle, 0.01 rad a frame each."""
    for seed, angle in enumerate(np.linspace(0, 2 * np.pi, count, endpoint=False)):
        x, y = 0.032 * np.cos(angle), 0.032 * np.sin(angle)
        scene = {"zernike_rad": {5: 0.3 + x, 6: y, 7: x, 8: 0.4 + y, 11: 0.1}, "photons": 1e6, "seed": seed}
        scene |= {"bit_depth": 12, "frame_px": frame_px, "off_centre_px": off_centre_px}
        yield simulate(BENCH.changed(simulation=scene)).frames[0]


def wait(seconds):
    loop = QEventLoop()
    QTimer.singleShot(round(1e3 * seconds), loop.quit)
    loop.exec()


def rates(view, paints, source, seconds):
    """Results a second, redraws of the coma target a second, and processor time for each result over all threads."""
    view.start(source)
    loop, deadline_s = view.loop, monotonic() + 60
    while not loop.reading or loop.reading.number < 5:
        if monotonic() > deadline_s:
            sys.exit(f"No results: {loop.status.text}")
        wait(0.05)
    first, painted, start_s = loop.reading.number, paints.count, monotonic()
    start_cpu_s = process_time()
    wait(seconds)
    results, elapsed_s, cpu_s = loop.reading.number - first, monotonic() - start_s, process_time() - start_cpu_s
    view.stop(wait=True)
    if np.isnan(view.loop.trend.since(start_s, 10**6)[1]).any():
        sys.exit("A frame had a bad verdict, so its rate means nothing.")
    return results / elapsed_s, (paints.count - painted) / elapsed_s, 1e3 * cpu_s / max(results, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2, help="for each case in each round")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    app = QApplication([])
    with tempfile.TemporaryDirectory() as root:
        os.environ["SROP_HOME"] = root
        theme.apply("dark")
        view, paints = LiveView(BENCH.changed(camera={"gain_e_per_adu": 2, "read_noise_e": 3})), Paints(app)
        view.page.dashboard.targets[0].installEventFilter(paints)
        view.resize(1060, 610)
        view.show()
        view.bench.drift_rad = 0.2
        small = list(turning())
        sources = {
            SMALL: Memory(small),
            LARGE: Memory(list(turning((2048, 2448), (-300, 500)))),
            "simulated bench": view.bench,
            "folder": FedFolder(Path(root, "few"), small, 0),
            "folder with 10000 old files": FedFolder(Path(root, "many"), small, 10_000),
        }
        # The cases take turns, so that other load on the machine falls on all alike.
        rounds = [{n: rates(view, paints, s, args.seconds) for n, s in sources.items()} for _ in range(args.rounds)]
        view.shutdown()

    print(f"Medians of {args.rounds} rounds, drawn through {app.platformName()}")
    print(f"{'source':<30}{'solved/s':>10}{'drawn/s':>10}{'CPU ms':>10}")
    medians = {name: np.median([one[name] for one in rounds], 0) for name in sources}
    for name, (solved, drawn, cpu_ms) in medians.items():
        print(f"{name:<30}{solved:10.1f}{drawn:10.1f}{cpu_ms:10.1f}")
    ratio = statistics.median(one[LARGE][0] / one[SMALL][0] for one in rounds)
    print(f"5 megapixels over 176 x 176: {ratio:.2f}")
    met = medians[SMALL][0] >= 200 and medians[SMALL][1] >= 40 and ratio >= 0.8
    print("The aims, 200 results and 40 drawings a second and a ratio of 0.8, are", "met." if met else "NOT met.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
