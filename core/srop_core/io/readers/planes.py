"""From an array of any shape to grey frames: which axis counts them, which channel is meant, and which settings."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from srop_core.arrays import Array
from srop_core.io.readers.image_file import COLOURS, Ambiguous, ImageFile, Pages, check_size, size_text
from srop_core.text import Unreadable

_AXIS_NAMES = {"Z": "focus", "T": "time", "R": "position", "S": "colour planes", "C": "channels"}
_LEAST_SIDE_PX = 16
_MOST_PLANES = 1000  # of a focus stack
_SQUARE = 5e-4  # a smaller relative difference of a pixel's sides is the rounding of a file's numbers


@dataclass(frozen=True)
class Suggestion:
    """A value for `setup.changed(**{table: {key: value}})`, if the user agrees."""

    table: str
    key: str
    value: float | list[float]
    text: str


class FileFrames:
    """The frames of one file. Construction raises `Ambiguous` where the choice leaves a doubt."""

    def __init__(self, file: ImageFile, pages: Pages) -> None:
        self.file, self.pages, shape = file, pages, pages.shape
        if pages.dtype.kind not in "buif":
            kind = "complex numbers" if pages.dtype.kind == "c" else "something other than numbers"
            raise Unreadable(f"holds {kind}", "save the intensity as a real array")
        if sum(length > 1 for length in shape) < 2 or 0 in shape:
            raise Unreadable(f"holds {size_text(shape) or 'one'} values, not an image", "save a whole frame")
        self._axes = pages.axes or self._guessed_axes()
        check_size(size := tuple(shape[self._axes.index(letter)] for letter in "YX"))
        others = [axis for axis, letter in enumerate(self._axes) if letter not in "YX" and shape[axis] > 1]
        channels = [axis for axis in others if self._axes[axis] in "SC" and not self._is_chosen(axis)]
        self._counting = self._frame_axes([axis for axis in others if axis not in channels])
        self.shape = (math.prod(shape[axis] for axis in self._counting), *size)
        self._first: list[int | slice] = [slice(None) if letter in "YX" else 0 for letter in self._axes]
        self._grey_axis: int | None = None  # of colours that must all be alike
        for axis in channels:
            self._pick_channel(axis)

    def read(self, frame: int) -> Array:
        """One grey frame, counted from 0."""
        plane = self.pages.plane(index := self._index(frame))
        if (axis := self._grey_axis) is not None:
            plane, *others = np.moveaxis(plane, index[:axis].count(slice(None)), 0)[:3]
            if not all(np.array_equal(plane, other, equal_nan=True) for other in others):
                raise self._which_channel(axis)
        return plane

    def positions_um(self) -> list[float]:
        """Of the focus drive at each frame; empty unless the file gives them all."""
        if (position_um := self.pages.position_um) and self.shape[0] <= _MOST_PLANES:
            pages = (self._index(frame)[: self.pages.leading] for frame in range(self.shape[0]))
            with suppress(Exception):  # damaged metadata is no reason to refuse sound frames
                return [round(float(position_um(*at)), 4) for at in pages]
        return []

    def suggestions(self) -> Iterator[Suggestion]:
        """What the metadata says of the optics. Any of it may be missing, zero or nonsense."""
        stated = dict(self.file.metadata)
        if isinstance(each_nm := stated.get("wavelengths_nm"), list):  # one a channel
            if (axis := self._axes.find("C")) >= 0 and axis not in self._counting and self.pages.shape[axis] > 1:
                each_nm = [nm for channel, nm in enumerate(each_nm) if channel == self._first[axis]]
            stated["wavelength_nm"] = each_nm[0] if len(set(each_nm)) == 1 else None

        def sound(key: str, low: float, high: float) -> float:
            value = stated.get(key)
            return value if isinstance(value, int | float) and value is not True and low <= value <= high else 0

        width_um, index = sound("pixel_um", 1e-4, 1e4), sound("index", 1, 2)
        height_um, na = sound("pixel_height_um", width_um / 2, width_um * 2), sound("na", 1e-3, index or 1)
        oblong = abs(height_um - width_um) > _SQUARE * width_um
        for key, value, text in (
            ("pixel_um", width_um, "a pixel size of {:g} µm"),
            ("pixel_height_um", oblong and height_um, "a pixel height of {:g} µm"),
            ("wavelength_nm", sound("wavelength_nm", 1, 1e4), "a wavelength of {:g} nm"),
            ("na", na, "an NA of {:g}"),
            ("index", na and index, "a refractive index of {:g}"),
        ):
            if value:
                yield Suggestion("optics", key, float(f"{value:.6g}"), f"The file gives {text.format(value)}.")
        counting, count = "".join(self._axes[axis] for axis in self._counting), self.shape[0]
        along_focus = counting == "Z" or (counting in ("I", "C", "Q") and "Z" not in self._axes)
        if along_focus and count <= _MOST_PLANES and abs(step_um := sound("step_um", -1e4, 1e4)) >= 1e-4:
            values = [round((frame - (count - 1) / 2) * step_um, 6) for frame in range(count)]
            text = f"The file gives focus steps of {step_um:g} µm; focus is put in the middle, and the sign is a guess."
            yield Suggestion("diversity", "defocus_um", values, text)

    def _index(self, frame: int) -> tuple[int | slice, ...]:
        index = self._first.copy()
        for axis in reversed(self._counting):
            frame, index[axis] = divmod(frame, self.pages.shape[axis])
        return tuple(index)

    def _is_chosen(self, axis: int) -> bool:
        return str(self.file.choice.axis).upper() in (str(axis), self._axes[axis])

    def _guessed_axes(self) -> str:
        pages, choice = self.pages, self.file.choice
        long = [axis for axis, length in enumerate(pages.shape) if length > 1]
        letters = ["Q"] * len(pages.shape)
        colour = pages.shape[long[-1]] in (3, 4) and len(long) > 2 and str(choice.axis) != str(long[-1])
        # Three planes at the end of a MATLAB array are a stack, unless they have the 8 bits of a picture.
        if colour and (not pages.frames_last or pages.dtype == np.uint8 or choice.channel is not None):
            letters[long.pop()] = "S"
        if len(long) == 3:
            long.remove(int(str(choice.axis)) if str(choice.axis) in map(str, long) else self._stack_axis(long))
        rows, columns = long[:2] if pages.frames_last else long[-2:]
        letters[rows], letters[columns] = "Y", "X"
        return "".join(letters)

    def _stack_axis(self, long: list[int]) -> int:
        shape = self.pages.shape
        usual, middle, other = long[::-1] if self.pages.frames_last else long
        if shape[usual] == shape[middle] == shape[other]:
            self.file.warn(f"is a cube: axis {usual} is taken to count the frames")
        if shape[middle] == shape[other] or shape[usual] < min(shape[middle], shape[other]):
            return usual
        if shape[other] < shape[middle] and (shape[middle] == shape[usual] or shape[other] < _LEAST_SIDE_PX):
            return other
        sizes = {axis: size_text(shape[rest] for rest in long if rest != axis) for axis in long}
        options = {f"axis {at}: {shape[at]} frames of {sizes[at]}": replace(self.file.choice, axis=at) for at in long}
        cause = f"holds {size_text(shape)} values and does not say which axis counts the frames"
        raise Ambiguous(cause, "choose {}, {} or {} with --axis".format(*long), options)

    def _frame_axes(self, axes: list[int]) -> list[int]:
        shape, choice = self.pages.shape, self.file.choice
        if len(axes) < 2 or choice.axis == "all":
            return axes
        keys = {axis: self._axes[axis] if self._axes.count(self._axes[axis]) == 1 else str(axis) for axis in axes}
        names = {axis: _AXIS_NAMES.get(key, f"axis {key}") for axis, key in keys.items()}
        if picked := [axis for axis in axes if self._is_chosen(axis)][:1]:
            rest = " and ".join(names[axis] for axis in axes if axis not in picked)
            self.file.warn(f"has more steps along {rest}, of which only the first is used")
            return picked
        options = {f"{shape[axis]} frames along {names[axis]}": replace(choice, axis=keys[axis]) for axis in axes}
        options[f"all {math.prod(shape[axis] for axis in axes)} frames, as stored"] = replace(choice, axis="all")
        steps = " and ".join(f"{shape[axis]} steps along {names[axis]}" for axis in axes)
        raise Ambiguous(f"has {steps}", f"choose {', '.join(keys.values())} or all with --axis", options)

    def _pick_channel(self, axis: int) -> None:
        channel, samples = self.file.choice.channel, self._axes[axis] == "S"
        number = str(COLOURS.index(channel) if channel in COLOURS and samples else channel)
        if channel is None and samples:
            self._grey_axis, self._first[axis] = axis, slice(None)
            self.read(0)
        elif number.isdecimal() and int(number) < self.pages.shape[axis]:
            self._first[axis] = int(number)
        else:
            raise self._which_channel(axis)

    def _which_channel(self, axis: int) -> Ambiguous:
        count, choice, letter = self.pages.shape[axis], self.file.choice, self._axes[axis]
        if in_colour := letter == "S" and count in (3, 4):
            cause, cure = "is in colour", "choose red, green or blue with --channel"
            options = {f"the {colour} channel": replace(choice, channel=colour) for colour in COLOURS}
        else:
            cause, cure = f"has {count} channels", f"choose 0 to {count - 1} with --channel"
            options = {f"channel {number}": replace(choice, channel=number) for number in range(count)}
        if in_colour or not self._counting:
            key = axis if in_colour else letter
            options[f"a stack of {count} grey frames"] = replace(choice, channel=None, axis=key)
            cure += f", or --axis {key} if it is a stack of {count} grey frames"
        return Ambiguous(cause, cure, options)
