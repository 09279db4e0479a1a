"""Ten minutes of the alignment view under random use and abuse: python tests/benchmarks/soak.py

It needs a display; on a machine with none, put `xvfb-run -a -s "-screen 0 1366x768x24"` first.
It fails on any logged error or Qt warning, on growing memory, or if tracking does not come back after each tenth.
"""

import argparse
import gc
import io
import logging
import os
import random
import sys
import tempfile
import threading
from collections import Counter
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from time import monotonic
from unittest.mock import patch

import numpy as np
import psutil
import tifffile
from live_rate import turning, wait
from PyQt6.QtCore import qInstallMessageHandler
from PyQt6.QtWidgets import QApplication, QFileDialog

from srop_core.cli.simulate import BENCH
from srop_core.hardware.contract import WHOLE_SENSOR, Controls
from srop_core.hardware.genicam import EMULATOR
from srop_core.hardware.mount import KNOBS
from srop_core.measure.live.reading import QUANTITIES
from srop_core.settings import METHODS
from srop_core.threads import release_freed, share_one_heap
from srop_gui.model.state import UNITS
from srop_gui.pages.live.view import LiveView
from srop_gui.widgets import theme

MOST_GROWTH = 0.05
REST_S = 5
SOURCES = ["simulator"] * 3 + ["folder"] * 2 + ["basler"] * bool(find_spec("pypylon"))


class Writer(threading.Thread):
    """A camera program that saves in two pieces, overwrites, renames, and now and then saves rubbish."""

    def __init__(self, folder, rng):
        super().__init__(daemon=True)
        self.folder, self._rng, self.done, self._files = folder, rng, threading.Event(), []
        for frame in turning():
            tifffile.imwrite(file := io.BytesIO(), frame)
            self._files.append(file.getvalue())

    def run(self):
        number = 0
        while not self.done.wait(0.03):
            number += 1
            content = self._files[number % len(self._files)] if self._rng.random() > 0.01 else b"rubbish"
            name = self._rng.choice(["latest.tif", "draft.part", f"frame {number % 200}.tif"])
            try:
                with (self.folder / name).open("wb", buffering=0) as file:
                    file.write(content[:9000])
                    self.done.wait(0.01)
                    file.write(content[9000:])
                if name == "draft.part":
                    (self.folder / name).replace(self.folder / "renamed.tif")
            except OSError:
                continue  # the folder is away


def break_emulator(source, fault):
    if source.camera and not source.camera.IsCameraDeviceRemoved():
        getattr(source.camera, fault).Execute()


def actions(view, root, rng):
    """What a user, or bad luck, may do, and how often."""
    bar, knobs, camera, dashboard = view.page.bar, view.page.knobs, view.page.camera, view.page.dashboard
    view.choices.details.update({"folder": str(root / "frames"), "basler": EMULATOR})

    def enter(box, *values):
        if box.isEnabled():
            box.setText(str(rng.choice(values)))
            box.commit()

    def interrupt():
        if view.choices.source == "basler":
            # On the loop's own thread, which may be destroying the device at any moment.
            fault = rng.choice(["FirePnPCallback", "ForceFailedBuffer"])
            view.loop._requests.append(partial(break_emulator, view.loop.source, fault))
            return
        (root / "frames").rename(root / "away")
        knobs.blocked.setChecked(True)
        wait(rng.uniform(0.2, 2))
        knobs.blocked.setChecked(False)
        (root / "away").rename(root / "frames")

    def change_source():
        bar.source.setCurrentIndex(bar.source.findData(rng.choice(SOURCES)))
        view.start()

    def change_setup():
        usual = {"diameter_px": rng.choice([48, 64, 80]), "obscuration": rng.choice([0, 0, 0, 0.2])}
        optics = {"f_number": rng.choice([15] * 8 + [14.5, 2000])}
        view.set_setup(BENCH.changed(pupil=usual, optics=optics, knobs=rng.choice([{}, KNOBS])))

    def capture_dark():
        bar.dark.click()
        interrupt()
        if bar.dark.text().startswith("Cancel"):
            bar.dark.click()

    def log():
        with patch.object(QFileDialog, "getSaveFileName", return_value=(str(root / "trend.csv"), "")):
            bar.log.click()

    return {
        "knob": (8, lambda: rng.choice(list(knobs.sliders.values())).setValue(rng.randint(-40, 40))),
        "misalign": (1, lambda: (enter(knobs.amount, 0.3, 1, 1.5, 3), knobs.knock.click())),
        "drift": (1, lambda: enter(knobs.drift, 0, 0.2)),
        "exposure": (2, lambda: enter(camera.exposure, 0.05, 5, 10, 10, 10, 40)),
        "automatic": (1, camera.automatic.click),
        "teach": (1, lambda: rng.choice([view.page.teaching.teach] * 3 + [view.page.teaching.forget]).click()),
        "side": (1, bar.settle.click),
        "plot": (1, lambda: dashboard.plotted.setCurrentIndex(rng.randrange(dashboard.plotted.count()))),
        "gain": (1, lambda: enter(camera.gain, 0, 0, 6)),
        "region": (1, lambda: rng.choice([camera.crop, camera.whole]).click()),
        "interruption": (3, interrupt),
        "source": (1.5, change_source),
        "setup": (2, change_setup),
        "method": (
            1,
            lambda: bar.method.setCurrentText(rng.choice(["zernike"] * 16 + ["auto", "gs", "srop", "sparse"])),
        ),
        "average": (1, lambda: enter(bar.averaged, 1, 1, 1, 4)),
        "dark": (1, capture_dark),
        "reference": (1, bar.reference.click),
        "inspect": (0.5, bar.inspect.click),
        "log": (1, log),
        "read-out": (1, lambda: rng.choice(dashboard.readouts).choose(rng.choice(list(QUANTITIES)))),
        "unit": (1, lambda: bar.unit.setCurrentText(rng.choice(UNITS))),
        "trend": (1, lambda: dashboard.span.setCurrentIndex(rng.randrange(dashboard.span.count()))),
        "map": (1, lambda: rng.choice(list(dashboard.map_view.map_style.items.values())).trigger()),
        "full screen": (0.5, bar.full_screen.click),
        "theme": (0.3, lambda: theme.apply(rng.choice(list(theme.THEMES)))),
    }


def warm_up(view):
    """Each source, method and view loads its libraries once, which is no leak: pylon's alone take 30 MB."""
    # The first scratch or wrap would load these, which are 25 MB.
    from skimage.draw import line  # noqa: F401
    from skimage.measure import approximate_polygon, find_contours  # noqa: F401
    from skimage.restoration import unwrap_phase  # noqa: F401

    bar = view.page.bar
    view.page.dashboard.map_view.map_style.items["contours"].setChecked(True)
    view.page.set_full_screen(True)  # its window keeps its pixels
    for source in reversed(dict.fromkeys(SOURCES)):
        bar.source.setCurrentIndex(bar.source.findData(source))
        view.start()
        wait(3)
    for method in reversed(METHODS):
        bar.method.setCurrentText(method)
        wait(3)
    bar.method.setCurrentText("zernike")
    view.page.set_full_screen(False)


def watch_for_errors():
    errors, handler = [], logging.Handler(logging.ERROR)
    handler.emit = lambda record: errors.append(handler.format(record))
    logging.getLogger("srop").addHandler(handler)
    logging.getLogger("srop").addHandler(logging.StreamHandler())
    sys.excepthook = lambda *error: logging.getLogger("srop").error("Uncaught", exc_info=error)
    threading.excepthook = lambda hook: sys.excepthook(*hook[:3])
    qInstallMessageHandler(lambda kind, context, text: errors.append(f"Qt: {text}"))
    return errors


def rest(view, process):
    """Back on the plain bench: the least memory in use, in MB, and whether one loop alone tracks it correctly.

    Only like can be compared with like. A megapixel camera or `auto` needs a tenth more, for as long as it runs.
    """
    bar = view.page.bar
    view.page.set_full_screen(False)
    view.page.dashboard.map_view.map_style.items["colours"].setChecked(True)
    for source in "folder", "simulator":
        bar.source.setCurrentIndex(bar.source.findData(source))
    bar.method.setCurrentText("zernike")
    view.set_setup(BENCH)
    view.bench.drift_rad = 0
    view.bench.misalign(0.5)
    view.start()
    view.loop.adjust(Controls(10, 0, WHOLE_SENSOR))
    wait(REST_S)
    gc.collect()
    memory_mb = []
    for _ in range(20):
        wait(0.05)
        release_freed()  # as the loop does every few seconds
        memory_mb.append(process.memory_info().rss / 1e6)
    reading, loops = view.loop.reading, sum(thread.name == "live" for thread in threading.enumerate())
    tracks = bool(reading) and not reading.stale and abs(reading.result.rms_rad - 0.505) < 0.03
    return min(memory_mb), tracks and loops == 1


def abuse(view, possible, rng, seconds):
    """Yields the name of each action when it is done, and how many results came after it."""
    end_s = monotonic() + seconds
    while monotonic() < end_s:
        (action,) = rng.choices(list(possible), [weight for weight, _ in possible.values()])
        possible[action][1]()
        if not view.running:  # an impossible setup refuses to start
            view.start()
        before = view.loop.reading
        wait(rng.uniform(0.1, 1))
        after = view.loop.reading
        yield action, after.number - (before.number if before else -1) if after else 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    share_one_heap()  # as the program does
    _app, errors, rng, process = QApplication([]), watch_for_errors(), random.Random(args.seed), psutil.Process()
    gc.disable()  # as in the program, which collects on the window's thread only
    with tempfile.TemporaryDirectory() as name:
        root, os.environ["SROP_HOME"] = Path(name), name
        (root / "frames").mkdir()
        writer = Writer(root / "frames", random.Random(args.seed))
        writer.start()
        theme.apply("dark")
        view = LiveView(BENCH)
        view.resize(1060, 610)
        view.show()
        possible, done, results, peak_mb, rests = actions(view, root, rng), Counter(), 0, 0, []
        warm_up(view)
        for _ in range(10):
            for action, count in abuse(view, possible, rng, 6 * args.minutes):
                done[action] += 1
                results += count
                gc.collect(1 if done.total() % 20 else 2)
                peak_mb = max(peak_mb, process.memory_info().rss / 1e6)
            rests.append(rest(view, process))
        writer.done.set()
        writer.join()
        view.shutdown()

    tenths, recovered = zip(*rests, strict=True)
    growth = np.mean(tenths[-2:]) / np.mean(tenths[4:6]) - 1  # the first part fills caches
    print(f"{done.total()} actions ({dict(done)}), {results} results or more")
    print("Memory at rest after each tenth, MB:", *(f"{mb:.0f}" for mb in tenths), f"(peak {peak_mb:.0f})")
    print(f"Growth from the middle fifth to the last: {100 * growth:+.1f} %; threads left: {threading.active_count()}")
    print(f"Tracks correctly at {sum(recovered)} of 10 rests; errors: {len(errors)}", *dict.fromkeys(errors), sep="\n")
    return 0 if all(recovered) and not errors and growth < MOST_GROWTH else 1


if __name__ == "__main__":
    sys.exit(main())
