"""A small writer of MRD version 2, with the habits that tell its schemas apart."""

import json

import numpy as np


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def text(value):
    return varint(len(value.encode())) + value.encode()


def record(name, **fields):
    return {"name": name, "fields": [{"name": field, "type": kind} for field, kind in fields.items()]}


def vector(items, **length):
    return {"vector": {"items": items, **length}}


def array(items, dimensions):
    return {"array": {"items": items, "dimensions": dimensions}}


def enumeration(name, *symbols, **base):
    return {"name": name, **base, "values": [{"symbol": s, "value": n} for n, s in enumerate(symbols)]}


def beginning(types, **steps):
    sequence = [{"name": name, "type": kind} for name, kind in steps.items()]
    return b"yardl\1\0\0\0" + text(json.dumps({"protocol": {"sequence": sequence}, "types": types}))


def types_of(release):
    """2.1 gave items a head, 2.2.0 counts in nanoseconds, and 2.2.1 has phases and other tags."""
    in_ns = release >= "2.2"
    head = {
        "flags": "Mrd.Flags",
        "idx": "Mrd.Counters",
        "acquisitionTimeStamp" + "Ns" * in_ns: [None, "uint64"],
        "centerSample": [None, "uint32"],
        "sampleTimeNs" if in_ns else "sampleTimeUs": [None, "uint64" if in_ns else "float32"],
        "position": array("float32", [{"length": 3}]),
        "userInt": vector("int32"),
    }
    body = {"data": array("complexfloat32", 2), "trajectory": array("float32", 2)}
    tags = {"Acquisition": "Mrd.Acquisition", "WaveformUint32": "Mrd.Waveform", "ReconData": "string"}
    tags |= {"ImageInt16": {"name": "Mrd.Image", "typeArguments": ["int16"]}, "PulseqShape": "string"}
    if release == "2.2.1":
        body["phase"] = [None, array("float32", 1)]
        tags = {tag[0].lower() + tag[1:]: kind for tag, kind in tags.items()}
    meta = {"map": {"keys": "string", "values": vector([{"tag": "int64", "type": "int64"}])}}
    return [
        enumeration("Flags", base="uint64"),
        enumeration("Trajectory", "cartesian", "radial"),
        enumeration("Position", "hFP", "hFS"),
        record("Counters", kspaceEncodeStep1=[None, "uint32"], user=vector("uint32")),
        record("Head", **head),
        record("Acquisition", **({"head": "Mrd.Head"} if release >= "2.1" else head), **body),
        record("Waveform", waveformId="uint32", data=array("uint32", [{"name": "c"}, {"name": "s"}])),
        record("Image", colDir=vector("float32", length=3), data=array("T", 4), meta=meta)
        | {"typeParameters": ["T"]},
        record("Matrix", x="uint32", y="uint32", z="uint32"),
        record("Extent", x="float32", y="float32", z="float32"),
        record("Space", matrixSize="Mrd.Matrix", fieldOfViewMm="Mrd.Extent"),
        record("Encoding", encodedSpace="Mrd.Space", reconSpace="Mrd.Space", trajectory="Mrd.Trajectory"),
        record("Measurement", seriesDate="date", seriesTime="time", patientPosition="Mrd.Position"),
        record("Sequence", tR=vector("float32"), sequenceType=[None, "string"]),
        record(
            "Header",
            measurementInformation="Mrd.Measurement",
            encoding=vector("Mrd.Encoding"),
            sequenceParameters=[None, "Mrd.Sequence"],
        ),
        {"name": "Item", "type": [{"tag": tag, "type": kind} for tag, kind in tags.items()]},
    ]


def floats(values):
    return np.asarray(values, "<f4").tobytes()


def shaped(values):
    return b"".join(map(varint, values.shape)) + values.tobytes()


def opening(header, release="2.2.1"):
    """The schema and the header, of a scan at 01:00 on 2 January 1970."""
    encoding = header.encodings[0]
    spaces = b"".join(
        b"".join(map(varint, space.matrix[::-1])) + floats(space.fov_mm[::-1])
        for space in (encoding.encoded, encoding.recon)
    )
    return (
        beginning(types_of(release), header=[None, "Mrd.Header"], data={"stream": {"items": "Mrd.Item"}})
        + (b"\1\2" + varint(2 * 3600 * 10**9) + b"\2")
        + (b"\1" + spaces + varint(2 * (encoding.trajectory == "radial")))
        + (b"\1\1" + floats([7.3]) + b"\1" + text("a<é"))
    )


def acquisition(readout, release="2.2.1", *, line=None, phase=None, trajectory=None):
    head, in_ns = readout.head, release >= "2.2"
    pieces = [
        b"\0" + varint(head.flags),
        b"\1" + varint(head.idx.kspace_encode_step_1 if line is None else line),
        b"\x08" + b"".join(map(varint, head.idx.user)),
        b"\1" + varint(head.acquisition_time_stamp * (2_500_000 if in_ns else 1)),
        b"\1" + varint(head.center_sample),
        b"\1" + (varint(round(head.sample_time_us * 1000)) if in_ns else floats(head.sample_time_us)),
        floats(head.position[:]),
        b"\1" + varint(2 * head.user_int[0] if head.user_int[0] >= 0 else -2 * head.user_int[0] - 1),
        shaped(readout.data),
        shaped(readout.trajectory.T if trajectory is None else trajectory),
    ]
    if release == "2.2.1":
        pieces.append(b"\0" if phase is None else b"\1" + shaped(phase))
    return b"".join(pieces)


def block(*items):
    return varint(len(items)) + b"".join(items)
