"""The values in a Siemens measurement's protocol.

twixtools' parser is not used: its time grows with the square of a word's length, and it alters text.
"""

import re
import struct
from collections import defaultdict

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.text import decode

_SEARCHED = ("MeasYaps", "Dicom", "Meas", "Config")
_LARGEST_INDEX = 9999
_LONGEST_WORD = 1 << 16
_LONGEST_LIST = 128
"""Of echo times and the like."""
_MOST_ELEMENTS = 256
_COIL_LISTS = ("asCoilSelectMeas", "sCoilSelectMeas.aRxCoilSelectData")
_ASSIGNMENT = re.compile(r'^[ \t]*+([\w.\[\]]++)[ \t]*+=[ \t]*+("[^\r\n]*"|\S*+)', re.MULTILINE | re.ASCII)
_INDEX = re.compile(r"\[(\d++)\]")
_PARAMETER = re.compile(r'<Param(?:Bool|Long|String|Double)\."(\w++)">\s*+\{((?:"[^"\n]*+"|[^}])*+)')
_QUOTED_OR_ATTRIBUTE = re.compile(r'("[^"\n]*+")|<Precision>\s*+\d*+|<\w++>[^\n]*+')
_COIL_ROW = re.compile(r'\{\s*+\{\s*+"([^"\n]++)"\s*+\}' + 3 * r"\s*+\{\s*+([-+.\deE]*+)\s*+\}")
"""A coil element, its FFT scale, and the real and imaginary parts of its raw-data correction."""


class Protocol:
    """The text buffers at the start of a measurement. Paths are like `sSliceArray.asSlice.0.dThickness`."""

    def __init__(self, raw: bytes) -> None:
        buffers, offset = {}, 8
        for _ in range(struct.unpack_from("<I", raw, 4)[0]):
            end = raw.index(b"\0", offset)
            (length,) = struct.unpack_from("<I", raw, end + 1)
            buffers[raw[offset:end].decode("latin1")] = raw[end + 5 : end + 5 + length]
            offset = end + 5 + length
        if (longest := max(map(len, raw.split()))) > _LONGEST_WORD:
            raise KsteerError(
                f"the twix protocol has a word of {longest} bytes, over the limit of {_LONGEST_WORD}"
            )
        self._texts = [buffers[name].decode("latin1") for name in _SEARCHED if name in buffers]
        self._sections = list(map(_values, self._texts))

    def numbers(self, path: str) -> list[float]:
        """A list, from the first buffer that sets it. The protocol leaves out what is zero or not set."""
        for section in self._sections:
            names = [path] if path in section else [f"{path}.{index}" for index in range(_LONGEST_LIST)]
            while names and names[-1] not in section:
                names.pop()
            if words := " ".join(section.get(name, ["0"])[-1] for name in names).replace('"', "").split():
                try:
                    return [float.fromhex(word) if "0x" in word else float(word) for word in words]
                except ValueError:
                    break
        return []

    def number(self, path: str, default: float = 0) -> float:
        return next(iter(self.numbers(path)), 0) or default

    def count(self, path: str) -> int:
        return int(self.number(path, 1))

    def text(self, path: str) -> str:
        """Older software writes a Western code page, and newer UTF-8. A quote within text is doubled."""
        for value in (value for section in self._sections for value in section.get(path, ())):
            quoted = re.search(r'"((?:[^"]|"")*+)"', value)
            if quoted and (text := decode(quoted[1].replace('""', '"').encode("latin1")).strip()):
                return text
        return ""

    @property
    def dwell_us(self) -> float:
        return self.number("sRXSPEC.alDwellTime") / 1000

    @property
    def coil_labels(self) -> list[str]:
        """In the order of the ADC channels, which is that of the stored data."""
        labels = {}
        for element in (f"{coils}.0.asList.{n}" for coils in _COIL_LISTS for n in range(_MOST_ELEMENTS)):
            name = f"{element}.sCoilElementID"
            if (part := self.text(f"{name}.tElement")) and self.number(f"{element}.lElementSelected"):
                channel = self.number(f"{element}.lADCChannelConnected") or self.number(
                    f"{element}.lRxChannelConnected"
                )
                labels[channel] = f"{self.text(f'{name}.tCoilID')}:{self.count(f'{name}.lCoilCopy')}:{part}"
        return [labels[channel] for channel in sorted(labels)]

    @property
    def raw_data_correction(self) -> np.ndarray | None:
        """(coil,): the gains that bring readouts taken at low receiver gain to the scale of the others."""
        elements = [label.rpartition(":")[2] for label in self.coil_labels]
        for table in (t for text in self._texts for t in text.split('"dRawDataCorrectionFactorIm"')[1:]):
            # Two coils may have elements of the same name, which are then listed in the channels' order.
            gains = defaultdict(list)
            for name, _, real, imaginary in _COIL_ROW.findall(table.partition("<Param")[0]):
                gains[name].append(complex(float(real or 0), float(imaginary or 0)))
            found = np.array([gains[name].pop(0) for name in elements if gains[name]], np.complex64)
            if 0 < len(found) == len(elements) and found.all() and np.isfinite(found).all():
                return found
        return None


def _values(text: str) -> dict[str, list[str]]:
    """Every mention of each path, in the buffer's ASCCONV lines and then in its XProtocol parameters."""
    values: dict[str, list[str]] = defaultdict(list)
    lines = text.partition("### ASCCONV BEGIN")[2].partition("### ASCCONV END")[0]
    for name, value in _ASSIGNMENT.findall(lines):
        if max(map(float, _INDEX.findall(name)), default=0) > _LARGEST_INDEX:
            raise KsteerError(
                f"the twix protocol has an index over the limit of {_LARGEST_INDEX}, in {name[:60]}"
            )
        values[_INDEX.sub(r".\1", name)].append(value)
    for name, value in _PARAMETER.findall(text):
        values[name].append(_QUOTED_OR_ATTRIBUTE.sub(r"\1", value))
    return dict(values)
