"""Coil data and sampling patterns for the tests of the Cartesian methods."""

import numpy as np

from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_sequences.phantoms import coil_sensitivities, smooth_phase
from tests.support import random_complex


def scanned(image, coils=4, noise_std=0.0, seed=0):
    kspace = to_kspace(image * smooth_phase(image.shape) * coil_sensitivities(coils, image.shape))
    return (kspace + noise_std / np.sqrt(2) * random_complex(kspace.shape, seed)).astype(np.complex64)


def zero_filled(kspace, mask=True):
    return root_sum_of_squares(to_image(kspace * mask))


def central(rows, count):
    return list(range(rows // 2 - count // 2, rows // 2 - count // 2 + count))


def regular(rows, step, centre=0, offset=0):
    return sorted({*range(offset, rows, step), *central(rows, centre)})


def irregular(rows, count, centre, seed=0):
    density = (1 - np.abs(np.arange(rows) - rows // 2) / (rows / 2 + 1)) ** 2
    density[central(rows, centre)] = 0
    drawn = np.random.default_rng(seed).choice(rows, count - centre, False, density / density.sum())
    return sorted([*central(rows, centre), *drawn.tolist()])


def mask_of(shape, lines):
    mask = np.zeros(shape, bool)
    mask[list(lines)] = True
    return mask


def scattered(shape, fraction, centre=16, seed=0):
    mask = np.random.default_rng(seed).random(shape) < fraction
    mask[np.ix_(central(shape[0], centre), central(shape[1], centre))] = True
    return mask
