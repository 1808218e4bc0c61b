"""`ksteer replay` of a Cartesian volume with 2 x 2 CAIPI sampling: the whole process's time and memory."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import noisy
from benchmarks.support import print_table, run_processes
from benchmarks.volume_cases import coil_volumes, head_volume
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.hdf5_writer import Hdf5Writer
from ksteer_gadgets.mrd.header import Encoding, Header, Space
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml, Image, Readout

_SHAPE, _COILS, _CENTRE_LINES = (128, 192, 160), 16, 24


def write_scan(path: Path) -> np.ndarray:
    """Returns the truth."""
    truth, space = head_volume(_SHAPE), Space(_SHAPE, _SHAPE)
    z, y = np.indices(_SHAPE[:2])
    is_central = np.maximum(abs(z + 0.5 - _SHAPE[0] / 2), abs(y + 0.5 - _SHAPE[1] / 2)) < _CENTRE_LINES / 2
    acquired = is_central | ((y % 2 == 0) & ((z + y // 2) % 2 == 0))
    lines = noisy(np.array([to_kspace(coil, (0, 1, 2))[acquired] for coil in coil_volumes(truth, _COILS)]))
    with Hdf5Writer(path) as writer:
        writer.write(HeaderXml(header_to_xml(Header(encodings=[Encoding(encoded=space, recon=space)]))))
        for index, (partition, row) in enumerate(np.argwhere(acquired).tolist()):
            writer.write(
                Readout.from_array(lines[:, index], kspace_encode_step_1=row, kspace_encode_step_2=partition)
            )
    return truth


def measure(folder: Path, chain: str, truth: np.ndarray) -> tuple[object, ...]:
    command = [
        sys.executable,
        "-m",
        "ksteer_server",
        "replay",
        "raw.h5",
        "-o",
        "out.h5",
        "-f",
        "--chain",
        chain,
    ]
    cost = run_processes(folder, command)
    image = next(message for message in read_messages(folder / "out.h5") if isinstance(message, Image))
    return f"`{chain}`", relative_error(image.data, truth), cost.seconds, round(cost.peak_mb)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        truth = write_scan(Path(name, "raw.h5"))
        rows = [measure(Path(name), chain, truth) for chain in ("direct", "grappa", "default")]
    title = f"A volume of 160 x 192 x 128, {_COILS} coils, 2 x 2 CAIPI"
    print_table(title, ("Chain", "Error", "Whole process, s", "Peak memory, MB"), rows)


if __name__ == "__main__":
    main()
