"""Moves radial spokes to where late gradients really put them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from ksteer_gadgets.algorithms.trajectories.gradient_delay import GradientDelay, estimate_gradient_delay
from ksteer_gadgets.algorithms.trajectories.spokes import find_spokes
from ksteer_gadgets.frames import NonCartesianFrame, SeriesKey
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.settings import setting

# The first frame may still be approaching the steady state, which hides a delay.
_ATTEMPTS = 3


class CorrectGradientDelay(Gadget):
    """Estimates gradient delays from the first radial frames of each series, and corrects all later ones."""

    consumes = (NonCartesianFrame,)

    correct_gradient_delay: bool = setting(
        True, "Estimate gradient delays from radial spokes and correct them."
    )

    def start(self) -> None:
        self._delays: dict[SeriesKey, GradientDelay] = {}
        self._attempts: Counter[SeriesKey] = Counter()

    def process(self, frame: NonCartesianFrame) -> Iterator[NonCartesianFrame]:
        delay = self._delay_for(frame) if self.correct_gradient_delay else None
        if delay is None or find_spokes(frame.trajectory[..., :2]) is None:
            yield frame
            return
        samples, trajectory = delay.correct(frame.samples, frame.trajectory)
        frame.info.meta["GradientDelaySamples"] = f"{delay.x:.2f} {delay.y:.2f} {delay.cross:.2f}"
        shots = replace(frame.shots, samples=samples, trajectory=trajectory) if frame.shots else None
        yield replace(frame, samples=samples, trajectory=trajectory, shots=shots)

    def _delay_for(self, frame: NonCartesianFrame) -> GradientDelay | None:
        series = frame.info.series
        if series not in self._delays and self._attempts[series] < _ATTEMPTS:
            self._attempts[series] += 1
            delay = estimate_gradient_delay(frame.samples, frame.trajectory)
            if delay is not None:
                if not self._delays:
                    self._report(delay)
                self._delays[series] = delay
        return self._delays.get(series)

    def _report(self, delay: GradientDelay) -> None:
        phase_rad = abs(complex(delay.phase_x_rad, delay.phase_y_rad))
        self.scan.note(
            f"corrected a gradient delay of {delay.x:+.2f} samples in x and {delay.y:+.2f} in y"
            + (f", and a phase error of up to {phase_rad:.2f} rad" if phase_rad else "")
            + " (correct_gradient_delay=false turns this off)"
        )
