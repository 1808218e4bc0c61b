"""Each pixel's correlation with a time course and its significance, from running sums."""

import numpy as np

_FEWEST_FRAMES = 6
_MOST_AUTOCORRELATION = 0.9


class _Moments:
    """Sums of products between pixels y and the regressors X: a constant, a drift and the response."""

    def __init__(self, pixel_count: int) -> None:
        self.xx, self.xy, self.yy = np.zeros((3, 3)), np.zeros((3, pixel_count)), np.zeros(pixel_count)

    def add(self, regressors: np.ndarray, pixels: np.ndarray) -> None:
        self.xx += np.outer(regressors, regressors)
        self.xy += np.outer(regressors, pixels)
        self.yy += pixels**2

    def residual_energy(self, weights: np.ndarray) -> np.ndarray:
        return self.yy + (weights * (self.xx @ weights - 2 * self.xy)).sum(axis=0)


class RunningRegression:
    def __init__(self, pixel_count: int, least_noise_std: float) -> None:
        self._values, self._steps = _Moments(pixel_count), _Moments(pixel_count)
        self._least_variance = least_noise_std**2
        self._count = 0
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, pixels: np.ndarray, response: float) -> None:
        regressors, pixels = np.array([1.0, self._count, response]), pixels.astype(np.float64)
        self._values.add(regressors, pixels)
        if self._last is not None:
            self._steps.add(regressors - self._last[0], pixels - self._last[1])
        self._last = regressors, pixels
        self._count += 1

    def test(self, significance: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Correlations, which are significant over all pixels (Bonferroni), and the highest one's p-value."""
        from scipy.special import stdtr, stdtrit

        xx, pixel_count = self._values.xx, len(self._values.yy)
        if self._count >= _FEWEST_FRAMES:
            # The part of the response that a constant and a drift do not explain.
            spread = xx[2, 2] - xx[2, :2] @ np.linalg.solve(xx[:2, :2], xx[:2, 2])
        if self._count < _FEWEST_FRAMES or spread <= 1e-9 * xx[2, 2]:
            return np.zeros(pixel_count), np.zeros(pixel_count, bool), 1.0
        weights = np.linalg.solve(xx, self._values.xy)
        residual = np.maximum(self._values.residual_energy(weights), self._count * self._least_variance)
        effect = weights[2] * spread**0.5
        correlation = effect / np.sqrt(effect**2 + residual)

        # Slow physiological noise leaves fewer independent frames (Durbin and Watson's estimate, pooled).
        roughness = (
            np.median(self._steps.residual_energy(weights) / residual) * self._count / (self._count - 1)
        )
        lag_one = float(np.clip(1 - roughness / 2 + 3 / self._count, 0, _MOST_AUTOCORRELATION))
        if np.median(residual) <= self._count * self._least_variance:
            lag_one = 0.0
        freedom = max((self._count - 3) * (1 - lag_one**2) / (1 + lag_one**2), 1)
        variance = residual / (self._count - 3) * (1 + lag_one) / (1 - lag_one)
        t = np.abs(effect) / np.sqrt(variance)
        p_value = min(1.0, 2 * pixel_count * float(stdtr(freedom, -t.max())))
        return correlation, t > -stdtrit(freedom, significance / (2 * pixel_count)), p_value
