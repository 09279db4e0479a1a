"""Writes cameras' and microscopes' own formats from their descriptions, and reads them as SROP does."""

import struct

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile

from srop_core.io.images import Choice, open_frames

STACK = np.random.default_rng(0).integers(90, 4000, (5, 20, 28), np.uint16)
BYTES = (STACK >> 4).astype(np.uint8)
BLINKING = STACK * np.uint16([0, 1, 0, 0, 1])[:, None, None]


def read(path, pick=None, **choice):
    with open_frames(path, Choice(**choice)) as stack:
        return stack.read(pick)


def opened(path, **choice):
    with open_frames(path, Choice(**choice)) as stack:
        return stack


def offered(path, **choice):
    return {one.key: one.value for one in opened(path, **choice).suggestions}


def ser(path, frames=STACK, order="<", flag=0, colour=0, count=None):
    count, bits = len(frames) if count is None else count, 8 * frames.itemsize
    fields = struct.pack("<7i", 0, colour, flag, frames.shape[2], frames.shape[1], bits, count)
    stamps = bytes(8 * count)
    path.write_bytes(
        b"LUCAM-RECORDER" + fields + bytes(136) + frames.astype(frames.dtype.newbyteorder(order)).tobytes() + stamps
    )


def spe_3(path, *regions):
    """With a time stamp after each frame, as LightField writes on request."""
    regions = regions or (STACK,)
    frames = [b"".join(one.tobytes() for one in parts) + b"stamped!" for parts in zip(*regions, strict=True)]
    header = bytearray(4100)
    for offset, kind, value in (
        (678, "Q", 4100 + sum(map(len, frames))),
        (1992, "f", 3),
        (2996, "i", 0x01234567),
        (4098, "H", 0x5555),
    ):
        struct.pack_into("<" + kind, header, offset, value)
    blocks = "".join(
        f'<DataBlock type="Region" width="{one.shape[2]}" height="{one.shape[1]}" stride="{one[0].nbytes}"/>'
        for one in regions
    )
    footer = (
        f'<SpeFormat xmlns="urn:spe"><DataFormat><DataBlock type="Frame" count="{len(frames)}" '
        f'pixelFormat="MonochromeUnsigned16" stride="{len(frames[0])}">{blocks}</DataBlock></DataFormat></SpeFormat>'
    )
    path.write_bytes(header + b"".join(frames) + footer.encode())


def beamgage(path, frames=STACK):
    with h5py.File(path, "w") as file:
        for number, frame in enumerate(frames, 8):  # 10 sorts before 8 as text
            group = file.create_group(f"BG_DATA/{number}")
            group["DATA"] = frame.ravel().astype(np.int32) << 19
            about = {"WIDTH": frame.shape[1], "HEIGHT": len(frame), "BITENCODING": b"L16_12", "PIXELSCALEXUM": 4.4}
            for key, value in about.items():
                group[f"RAWFRAME/{key}"] = [value]


def lif(path, frames=STACK, xzy=False):
    """`frames` is (depths, rows, columns), or has channels after the depths."""
    pytest.importorskip("liffile")
    depths, (rows, columns) = len(frames), frames.shape[-2:]
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="12" NameOfMeasuredQuantity="" Min="0" '
        f'Max="4095" Unit="" LUTName="Gray" IsLUTInverted="0" BytesInc="{2 * rows * columns * number}" BitInc="0"/>'
        for number in range(frames[0].size // (rows * columns))
    )
    strides = (2 * columns * depths, 2 * columns) if xzy else (2 * columns, frames[0].nbytes)
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{size}" Origin="0" Length="{(size - 1) * step_m}" '
        f'Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for number, (size, step_m, stride) in enumerate(
            [(columns, 1e-7, 2), (rows, 1e-7, strides[0]), (depths, 3e-7, strides[1])], 1
        )
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="bead"><Data><Image>'
        f"<ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
        '<Attachment Name="HardwareSetting"><ATLCameraSettingDefinition NumericalAperture="1.4" '
        f'RefractionIndex="1.518"/></Attachment></Image></Data><Memory Size="{frames.nbytes}" MemoryBlockID="M"/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, frames.nbytes, 0x2A, 1) + "M".encode("utf-16-le")
    path.write_bytes(head + block + (frames.swapaxes(0, 1) if xzy else frames).tobytes())


def imaris(path, frames=STACK):
    def letters(group, **values):
        file.require_group(group).attrs.update({key: np.array(list(str(one)), "S1") for key, one in values.items()})

    with h5py.File(path, "w") as file:
        for level, values in enumerate((frames, frames[:, ::2, ::2])):
            group = f"DataSet/ResolutionLevel {level}/TimePoint 0/Channel 0"
            file[f"{group}/Data"] = np.pad(values, [(0, -length % 16) for length in values.shape])
            letters(group, **{f"ImageSize{axis}": length for axis, length in zip("ZYX", values.shape, strict=True)})
        ends = {"ExtMax0": 12.8, "ExtMax1": 12, "ExtMax2": 11.5} | {f"ExtMin{axis}": 10 for axis in range(3)}
        letters("DataSetInfo/Image", Unit="um", **ends)
        letters("DataSetInfo/Channel 0", LSMEmissionWavelength="520 nm")


POSITIONS_UM = [101.0, 101.5, 102.5, 104.5, 109.0]


def deltavision(path, order="<"):
    pytest.importorskip("mrc")
    header = bytearray(1024)
    planes = b"".join(struct.pack(f"{order}32x16xf108x", z_um) for z_um in POSITIONS_UM)
    fields = {0: ("4i", *STACK.shape[::-1], 6), 40: ("3f", 0.1, 0.1, 2), 92: ("iH", len(planes), 0xC0A0)}
    fields |= {128: ("2h", 8, 32), 180: ("2h", 1, 0), 196: ("2h", 1, 525)}
    for offset, (kind, *values) in fields.items():
        struct.pack_into(order + kind, header, offset, *values)
    path.write_bytes(header + planes + STACK.astype(order + "u2").tobytes())


def gatan(path, version=3):
    """A tree of tags, big-endian but for the values themselves."""
    pytest.importorskip("rsciio")
    size = ">l" if version == 3 else ">q"

    def whole(*numbers):
        return b"".join(struct.pack(size, number) for number in numbers)

    def tag(name, value):
        if isinstance(value, dict | list):
            kind, body = 20, group(value)
        else:
            value = np.frombuffer(value.encode("utf-16-le"), "<u2") if isinstance(value, str) else np.asarray(value)
            code = {"uint16": 4, "int64": 11, "float64": 7}[value.dtype.name]
            kind, body = (
                21,
                b"%%%%" + (whole(3, 20, code, value.size) if value.ndim else whole(1, code)) + value.tobytes(),
            )
        return struct.pack(">BH", kind, len(name)) + name.encode() + whole(len(body)) * (version == 4) + body

    def group(members):
        named = members.items() if isinstance(members, dict) else [("", one) for one in members]
        return bytes(2) + whole(len(named)) + b"".join(tag(*one) for one in named)

    axes = [{"Origin": 0.0, "Scale": 14000.0, "Units": "nm"}] * 3
    data = {"Calibrations": {"Dimension": axes}, "Data": STACK, "DataType": 10, "Dimensions": [*STACK.shape[::-1]]}
    root = group({"ImageList": [{"ImageData": data, "ImageTags": {}, "Name": "spot"}], "Thumbnails": []})
    path.write_bytes(struct.pack(">l", version) + whole(len(root)) + struct.pack(">l", 1) + root + bytes(8))


def profiler_tiff(path):
    """Each frame's counts follow a picture of them in false colour."""
    with tifffile.TiffWriter(path) as file:
        for frame, shown in zip(STACK, BYTES, strict=True):
            file.write(np.stack([shown, shown // 2, 255 - shown], -1), metadata=None)
            file.write(frame.astype(np.int32), metadata=None)


CZI_XML = (
    b"<ImageDocument><Metadata><Information><Image><Dimensions><Channels>"
    b"<Channel><EmissionWavelength>520</EmissionWavelength></Channel>"
    b"<Channel><EmissionWavelength>670</EmissionWavelength></Channel></Channels></Dimensions></Image>"
    b"<Instrument><Objectives><Objective><LensNA>0.8</LensNA></Objective></Objectives></Instrument></Information>"
    b'<Scaling><Items><Distance Id="X"><Value>1e-7</Value></Distance><Distance Id="Z"><Value>3e-7</Value></Distance>'
    b"</Items></Scaling></Metadata></ImageDocument>"
)


def czi(path, frames=STACK, packed=False):
    """`frames` is as for `lif`. They are stored last first, since only the directory gives their order."""
    pytest.importorskip("czifile")

    def segment(name, content):
        return struct.pack("<16sqq", name, len(content), len(content)) + content

    frames = frames.reshape(len(frames), -1, *frames.shape[-2:])
    body, entries = bytearray(), []
    for z, channel in reversed(list(np.ndindex(frames.shape[:2]))):
        sizes = (b"X", 0, frames.shape[3]), (b"Y", 0, frames.shape[2]), (b"C", channel, 1), (b"Z", z, 1)
        entry = struct.pack("<2siqii6xi", b"DV", 1, 544 + len(body), 0, 6 * packed, 4)
        entry += b"".join(struct.pack("<4siifi", name, start, size, 0, size) for name, start, size in sizes)
        pixels = frames[z, channel].tobytes()
        pixels = b"\3\1\1" + imagecodecs.zstd_encode(pixels[::2] + pixels[1::2]) if packed else pixels
        body += segment(b"ZISRAWSUBBLOCK", struct.pack("<iiq", 0, 0, len(pixels)) + entry.ljust(240, b"\0") + pixels)
        entries.append(entry)
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    header = struct.pack("<ii40xiqqiq", 1, 0, 0, 544 + len(body), 544 + len(body) + len(directory), 0, 0)
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(CZI_XML), 0) + CZI_XML)
    path.write_bytes(segment(b"ZISRAWFILE", header.ljust(512, b"\0")) + body + directory + metadata)


def video(path, frames=BYTES, container="avi", codec="rawvideo", pixels="gray", transfer=2, **options):
    av = pytest.importorskip("av")
    with av.open(str(path), "w", container, container_options={} if container == "avi" else FAST_START) as file:
        stream = file.add_stream(codec, 25, options)
        encoder = stream.codec_context
        encoder.height, encoder.width, encoder.pix_fmt = *frames.shape[1:3], pixels
        encoder.color_trc, encoder.color_range = transfer, 1 if pixels.startswith("yuv") else 2
        given = "rgb24" if frames.ndim == 4 else "gray" if frames.itemsize == 1 else "gray16le"
        for frame in frames:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(frame, given)))
        file.mux(stream.encode())


def windows_avi(path, bits, codec=bytes(4)):
    """As ImageJ and camera programs write it: bottom row first but for Y16, and with an inverted palette."""
    pytest.importorskip("av")

    def chunk(name, content):
        return name + struct.pack("<I", len(content)) + content

    count, rows, columns = BYTES.shape
    palette = b"".join(bytes([255 - index] * 3 + [0]) for index in range(256)) * (bits == 8)
    frames = 255 - BYTES if bits == 8 else BYTES.repeat(3, 2) if bits == 24 else STACK[:, ::-1]
    main = struct.pack("<10I16x", 40000, 0, 0, 0, count, 0, 1, 0, columns, rows)
    timing = struct.pack("<4s4s12x4I20x", b"vids", b"DIB ", 1, 25, 0, count)
    layout = struct.pack("<IiiHH4s12xII", 40, columns, rows, 1, bits, codec, len(palette) // 4, 0) + palette
    stream = chunk(b"LIST", b"strl" + chunk(b"strh", timing) + chunk(b"strf", layout))
    movie = chunk(b"LIST", b"movi" + b"".join(chunk(b"00db", frame[::-1].tobytes()) for frame in frames))
    path.write_bytes(chunk(b"RIFF", b"AVI " + chunk(b"LIST", b"hdrl" + chunk(b"avih", main) + stream) + movie))


FAST_START = {"movflags": "faststart"}
