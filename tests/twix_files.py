"""Writes small twix files, byte by byte from Siemens' layout and not through the reader's structures."""

import struct

import numpy as np

NOISE, REFLECT, FIRST, LAST, SYNC, END = (1 << bit for bit in (25, 24, 28, 29, 5, 0))
LOW_GAIN = 1 << 10
TRANSVERSE = (0.5**0.5, 0, 0, 0.5**0.5)
"""The quaternion of reading along -x, with phase encoding along +y."""


def protocol(rows, columns, coils="ABCD", name="gre", more=None, xprotocol=""):
    """`more` holds further ASCCONV lines, and `xprotocol` is put ahead of the `Dicom` buffer's own text."""
    ascconv = {
        "tProtocolName": f'"{name}"',
        "sKSpace.lBaseResolution": columns,
        "sKSpace.lPhaseEncodingLines": rows,
        "sKSpace.ucTrajectory": "0x1",
        "sRXSPEC.alDwellTime[0]": 5000,
        "alTR[0]": 9000,
        "alTE[0]": 4500,
        "sSliceArray.asSlice[0].dThickness": 5.0,
        "sSliceArray.asSlice[0].dPhaseFOV": 2.0 * rows,
        "sSliceArray.asSlice[0].dReadoutFOV": 2.0 * columns,
    }
    for number, coil in enumerate(coils):
        element = f"sCoilSelectMeas.aRxCoilSelectData[0].asList[{number}]"
        ascconv[f"{element}.sCoilElementID.tElement"] = f'"{coil}"'
        ascconv |= {f"{element}.lElementSelected": 1, f"{element}.lADCChannelConnected": number + 1}
    ascconv |= more or {}
    numbers = {"iPEFTLength": rows, "iNoOfFourierLines": rows, "ImageLines": rows, "ImageColumns": columns}
    texts = {"Manufacturer": "SIEMENS", "tPatientName": "Müller^Test", "PatientID": "007"}
    buffers = {
        "Config": "".join(f'<ParamLong."{key}"> {{ {value} }}\n' for key, value in numbers.items()),
        "Dicom": xprotocol
        + "".join(f'<ParamString."{key}"> {{ "{value}" }}\n' for key, value in texts.items()),
        "MeasYaps": "### ASCCONV BEGIN ###\n"
        + "".join(f"{key}\t = \t{value}\n" for key, value in ascconv.items())
        + "\n### ASCCONV END ###",
    }
    body = b"".join(
        key.encode() + b"\0" + struct.pack("<I", len(text)) + text.encode("latin1")
        for key, text in buffers.items()
    )
    body += bytes(-(len(body) + 8) % 32)
    return struct.pack("<II", len(body) + 8, len(buffers)) + body


def block(data, line=0, mask=0, is_vb=False, centre_line=0, position=(0, 0, 0), uid=7):
    coils, samples = data.shape
    start = struct.pack("<IiIII", 192 + data.nbytes, uid, 1, 14_400_000 + 4 * line, 0)
    middle = struct.pack(
        "<QHH14H2HHHfIHH", mask, samples, coils, line, *[0] * 15, samples // 2, 0, 0, 0, centre_line, 0
    )
    place = struct.pack("<7f", *position, *TRANSVERSE)
    channels = [np.asarray(channel, "<c8").tobytes() for channel in data]
    if is_vb:
        return b"".join(start + middle + bytes(16) + place + bytes(4) + channel for channel in channels)
    return (
        start + bytes(20) + middle + place + bytes(64) + b"".join(bytes(32) + channel for channel in channels)
    )


def measurement(kspace, is_vb=False, coils="ABCD", more=None, xprotocol="", masks=None, **fields):
    """From (coil, y, x) with the readout oversampled twice. A physiology packet lies between the lines."""
    _, rows, samples = kspace.shape
    blocks = [
        block(
            kspace[:, row],
            row,
            (masks or {}).get(row, 0) | FIRST * (row == 0) | LAST * (row == rows - 1),
            is_vb,
            rows // 2,
            **fields,
        )
        for row in range(rows)
    ]
    if not is_vb:
        blocks.insert(3, block(np.zeros((1, 12), "c8"), mask=SYNC)[: 192 + 96])
    return (
        protocol(rows, samples // 2, coils, more=more, xprotocol=xprotocol)
        + b"".join(blocks)
        + block(np.zeros((1, 16), "c8"), mask=END, is_vb=is_vb)
    )


def multi_raid(*measurements):
    entries, body = b"", b""
    for number, content in enumerate(measurements):
        entries += struct.pack("<IIQQ64s64s", number, number, 10240 + len(body), len(content), b"", b"")
        body += content + bytes(-len(content) % 512)
    return (struct.pack("<II", 0, len(measurements)) + entries).ljust(10240, b"\0") + body
