"""Whether Cartesian readouts encode an image at all."""

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.layout.counters import declared_centre, position
from ksteer_gadgets.layout.echo import echo_sample, energy
from ksteer_gadgets.layout.placeholder import is_placeholder
from ksteer_gadgets.layout.steps import counters_of
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout

_POINTS_PER_ROW = 8
"""A spectroscopic image has hundreds of points in time, but few rows."""


def lies_off_centre(readouts: list[Readout], encoding: Encoding) -> bool:
    """Whether all lines, or all partitions, lie to one side of the centre of k-space."""
    for step in (1, 2):
        counters, centre = counters_of(readouts, step), declared_centre(encoding, step)
        if counters.any() and not counters.min() <= centre <= counters.max():
            return True
    return False


def require_image(readouts: list[Readout], encoding: Encoding) -> None:
    """Refuse spectra and profiles. Data whose counters are merely missing is left to ask for `--seq`."""
    if is_placeholder(encoding) or readouts[0].head.encoding_space_ref:
        return
    places, strongest = set(map(position, readouts)), max(readouts, key=energy).data
    lines, count = [line for line, _ in places], strongest.shape[1]
    is_long = count >= _POINTS_PER_ROW * (max(lines) + 1 - min(lines))
    is_unlabelled = len(readouts) > len({readout.head.idx.average for readout in readouts})
    if is_long and echo_sample(strongest[None]) < count // 16 and not readouts[0].trajectory.size:
        kind = "spectroscopy, not an image: its readouts are free induction decays"
    elif len(places) == 1 and (encoding.encoded.matrix[1] <= 1 or not is_unlabelled):
        kind = "spectroscopy or a profile, not an image: it has one line and no phase encoding"
    else:
        return
    raise KsteerError(f"this is {kind} (if a Pulseq sequence encoded an image, give it as --seq)")
