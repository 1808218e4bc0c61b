"""The phase between groups of readouts: echoes, directions, shots or averages.

A group leads another by a polynomial along x. That is fitted to a product of their profiles, which comes
from navigators, from lines that both acquired, or from the ghost that they leave in the image.
"""

import numpy as np

from ksteer_gadgets.algorithms.data.compression import mix_coils, principal_coils
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image

_HIGHEST_DEGREE = 4
_EVIDENCE_PER_TERM = 12
"""A term must lower χ² by this much. Noise alone does so once in 2000 fits."""
_NEGLIGIBLE_RAD = 0.005
_GHOST_COILS = 6
_BLOCK = 4
"""Pixels across which the coils' sensitivities count as constant."""
_BACKGROUND = 1e-3
"""Ghosts with less than this share of the image's mean energy are ignored."""
_GHOST_STEPS = 12
_MOST_FAMILIES = 16
_EMPTY_EDGE = 0.2
"""Of the energy of an average row."""
_CLEAR_GAIN = 0.1
"""In `_Ghosts.cost`. Fitting an image that has no ghost gains less."""


def smooth_phase(product: np.ndarray, degree: int = _HIGHEST_DEGREE) -> np.ndarray:
    """The phase in radians of a product over x, as the simplest polynomial that the data call for."""
    count, weights = len(product), np.abs(product) / (np.abs(product).sum() or 1)
    angles = np.angle(product)
    phasors = weights * np.exp(1j * angles)
    x = np.arange(count) - count // 2
    terms = np.polynomial.legendre.legvander(2 * x / count, degree)

    def score(phase_rad: np.ndarray, term_count: int) -> float:
        misfit = 2 * weights @ (1 - np.cos(angles - phase_rad))
        return count * np.log(misfit + _NEGLIGIBLE_RAD**2) + _EVIDENCE_PER_TERM * term_count

    fits = [np.zeros(count), np.full(count, np.angle(phasors.sum()))]
    # Neighbouring pixels give the slope free of wraps; the whole profile then refines it.
    ramp = np.angle(np.vdot(phasors[:-1], phasors[1:])) * x
    fit = ramp + np.angle(phasors @ np.exp(-1j * ramp))
    for term_count in range(2, degree + 2):
        design = terms[:, :term_count]
        solver = np.linalg.pinv(design.T * weights @ design, hermitian=True) @ (design.T * weights)
        for _ in range(3):
            fit = fit + design @ (solver @ np.sin(angles - fit))
        fits.append(fit)
    return fits[int(np.argmin([score(fit, term_count) for term_count, fit in enumerate(fits)]))]


def lead(profiles: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The phase over x by which profiles (..., x) lead others of the same signal."""
    product = profiles.astype(np.complex128) * others.conj()
    return smooth_phase(product.reshape(-1, product.shape[-1]).sum(axis=0))


def likeness(profiles: np.ndarray, others: np.ndarray, lead_rad: np.ndarray) -> float:
    """The cosine between (coil, x) profiles, once the lead is removed."""
    one, other = profiles * np.exp(-1j * lead_rad.astype(float)), others.astype(np.complex128)
    return float(np.vdot(one, other).real / (np.linalg.norm(one) * np.linalg.norm(other) or 1))


def interleaved_leads(lines: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
    """(group, x): the phase by which each group leads the first.

    Args:
        lines: (group, coil, kz, ky, x): each group's central lines as profiles, zero-filled.
        reference: (coil, kz, ky, x): reference lines, of any contrast.
    """
    lines = lines / (np.abs(lines).max() or np.float32(1))
    leads = np.zeros((len(lines), lines.shape[-1]))
    # Groups that share lines are compared there, and become one family.
    families: list[np.ndarray] = []
    members = []
    for index, own in enumerate(lines):
        shared = [np.abs(family * own).sum() for family in families]
        if any(shared):
            members.append(number := int(np.argmax(shared)))
            leads[index] = lead(own, families[number])
            families[number] = np.where(families[number], families[number], own * np.exp(-1j * leads[index]))
        else:
            members.append(len(families))
            families.append(own)
    if 1 < len(families) <= _MOST_FAMILIES and all(map(np.any, families)):
        leads += _Ghosts(np.array(families), reference).leads()[members]
    return leads


class _Ghosts:
    """For groups that share no line. Without a ghost, a few pixels show one pattern over the coils, or none.

    So the phases minimise Σ log det(K + ε), for the coil covariance K of each small block of the image.
    """

    def __init__(self, lines: np.ndarray, reference: np.ndarray | None) -> None:
        if (lines.any(axis=(1, 3, 4)).sum(axis=0) <= 1).all():
            # The groups take partitions in turn, so the ghost lies along z, which then stands in for y.
            lines, reference = lines.swapaxes(2, 3), None if reference is None else reference.swapaxes(1, 2)
        mixing = principal_coils(lines.sum(axis=0))[0][:_GHOST_COILS]
        self._parts = np.array([self._blocks(mix_coils(mixing, own)) for own in lines])
        self._reference = None if reference is None else self._blocks(mix_coils(mixing, reference))
        self._width = lines.shape[-1]

    @staticmethod
    def _blocks(lines: np.ndarray) -> np.ndarray:
        """(block along z, along y, along x, coil, pixel along z and y, pixel along x)."""
        lines = resize_centred(lines, (lines.shape[2] + -lines.shape[2] % _BLOCK, lines.shape[3]))
        coils, nz, ny, nx = lines.shape
        window = np.outer(np.hanning(nz + 3)[1:][:nz], np.hanning(ny + 3)[1:][:ny])
        images = np.pad(to_image(lines * window[..., None], (1, 2)), [(0, 0)] * 3 + [(0, -nx % _BLOCK)])
        blocks = images.reshape(coils, nz, ny // _BLOCK, _BLOCK, -1, _BLOCK)
        return blocks.transpose(1, 2, 4, 0, 3, 5)

    def _turned(self, leads: np.ndarray, groups: slice = slice(None)) -> np.ndarray:
        turns = np.exp(-1j * np.pad(leads[groups], [(0, 0), (0, -self._width % _BLOCK)]))
        return self._parts[groups] * turns.reshape(len(turns), 1, 1, -1, 1, 1, _BLOCK)

    @staticmethod
    def _covariances(image: np.ndarray) -> np.ndarray:
        pixels = image.reshape(*image.shape[:-2], -1) / (np.abs(image).max() or 1)
        covariances = pixels @ pixels.conj().mT
        energy = np.trace(covariances, axis1=-2, axis2=-1).real.mean() or 1
        return covariances / (_BACKGROUND * energy) + np.eye(pixels.shape[-2])

    def cost(self, leads: np.ndarray) -> float:
        return float(np.linalg.slogdet(self._covariances(self._turned(leads).sum(axis=0)))[1].mean())

    def _descend(self, leads: np.ndarray, degree: int, weights: np.ndarray | None = None) -> np.ndarray:
        """Lowers Σ cᴴ W c over the image's pixels c, group by group. W is K⁻¹ unless it is given."""
        leads = leads.copy()
        for _ in range(_GHOST_STEPS):
            before, parts = leads.copy(), self._turned(leads)
            image = parts.sum(axis=0)
            matrices = np.linalg.inv(self._covariances(image)) if weights is None else weights
            for index, own in enumerate(self._parts):
                image -= parts[index]
                others = (matrices @ image.reshape(*image.shape[:-2], -1)).reshape(image.shape)
                product = -(own * others.conj()).sum(axis=(0, 1, 3, 4)).ravel()[: self._width]
                leads[index] = smooth_phase(product, degree)
                image += self._turned(leads, slice(index, index + 1))[0]
            leads -= leads[0].copy()
            if np.abs(np.exp(1j * leads) - np.exp(1j * before)).max() < _NEGLIGIBLE_RAD:
                break
        return leads

    def _refined(self, leads: np.ndarray) -> np.ndarray:
        """Degree by degree, since a freer phase has more false minima."""
        for degree in (0, 1, _HIGHEST_DEGREE):
            freer = self._descend(leads, degree)
            leads = freer if self.cost(freer) < self.cost(leads) - degree * _CLEAR_GAIN / 10 else leads
        return leads

    def _edge_share(self, leads: np.ndarray) -> float:
        rows = np.square(np.abs(self._turned(leads).sum(axis=0))).sum(axis=(0, 2, 3, 5)).ravel()
        return float(min(rows[0], rows[-1]) / (rows.mean() or 1))

    def leads(self) -> np.ndarray:
        """Phases that move the image onto its own ghost cost the same. The reference lines tell them apart.

        Without those, the image stays where it is, unless the edge of the field of view would cut it.
        """
        none = np.zeros((len(self._parts), self._width))
        best = self._refined(none)
        best = best if self.cost(best) < self.cost(none) - _CLEAR_GAIN else none
        if best is none and self._reference is None and self._edge_share(none) < _EMPTY_EDGE:
            return none
        if self._reference is not None:
            weights = np.linalg.inv(self._covariances(self._reference))
        else:
            rows, coils = self._parts.shape[2], self._parts.shape[4]
            weights = np.linspace(-1, 1, rows)[:, None, None, None] ** 2 * np.eye(coils)
        placed = self._refined(self._descend(none, 0, weights))
        is_cut = self._edge_share(best) > _EMPTY_EDGE + 2 * self._edge_share(placed)
        gain = self.cost(best) - self.cost(placed)
        is_moved = np.cos(placed - best).mean(axis=1).min() < 0
        is_misplaced = is_moved and (is_cut or self._reference is not None)
        return placed if gain > (-_CLEAR_GAIN if is_misplaced else _CLEAR_GAIN) else best
