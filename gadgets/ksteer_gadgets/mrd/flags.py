"""Acquisition flags as bit masks. Plain integers, since they are tested for every readout."""


def _mask(*numbers: int) -> int:
    return sum(1 << (number - 1) for number in numbers)


LAST_IN_AVERAGE = _mask(6)
FIRST_IN_SLICE = _mask(7)
LAST_IN_SLICE = _mask(8)
LAST_IN_CONTRAST = _mask(10)
LAST_IN_PHASE = _mask(12)
FIRST_IN_REPETITION = _mask(13)
LAST_IN_REPETITION = _mask(14)
LAST_IN_SET = _mask(16)
LAST_IN_SEGMENT = _mask(18)
NOISE = _mask(19)
CALIBRATION = _mask(20)
CALIBRATION_AND_IMAGING = _mask(21)
REVERSE = _mask(22)
NAVIGATOR = _mask(23)
PHASE_CORRECTION = _mask(24)
LAST_IN_MEASUREMENT = _mask(25)
HP_FEEDBACK = _mask(26)
DUMMY = _mask(27)
RT_FEEDBACK = _mask(28)
SURFACE_COIL_CORRECTION = _mask(29)
PHASE_STABILISATION = _mask(30, 31)
COMPRESSED = _mask(53, 54, 55, 56)
FALLBACK = _mask(57)
"""The first user flag: ksteer's sequences set it on readouts acquired without a plan."""
