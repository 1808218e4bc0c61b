"""What the virtual scanner simulates, and how it runs its loop."""

from collections.abc import Sequence
from dataclasses import dataclass

from ksteer_gadgets.settings import setting
from ksteer_sequences.protocol import ANGLE_SEQUENCES, LINE_SEQUENCES, TRAIN_SEQUENCES


@dataclass(frozen=True, kw_only=True)
class Physics:
    """Amplitudes are relative to the object's brightest pixel."""

    coils: int = setting(4, "Receive coils.", minimum=1, maximum=128)
    noise: float = setting(0.005, "Standard deviation of a complex sample.", minimum=0)
    t2star_ms: float | None = setting(None, "T2* of the signal; auto: no decay.", minimum=0.01)
    t1_ms: float = setting(
        1000.0,
        "T1, which sets the approach to steady state; 0: steady from the start.",
        minimum=0,
        maximum=1e5,
    )
    off_resonance_hz: float = setting(0.0, "Peak of a B0 field, whose phase grows until each echo.")
    gradient_delay_us: float = setting(
        0.0, "Delay of the gradients, which the sent trajectory leaves out.", minimum=-100, maximum=100
    )
    stripes: float = setting(0.0, "Amplitude of a patch of fine stripes.", minimum=0)
    stripe_period_px: float = setting(3.3, "Period of stripes and activation columns.", minimum=2)
    stripe_orientation_deg: float = setting(90.0, "Direction across them, from +x towards +y.")
    motion_px: float = setting(0.0, "Amplitude of a breathing-like shift, over 12 frames.", minimum=0)
    uptake: float = setting(0.0, "Peak enhancement of two lesions, which begins after frame 0.", minimum=0)
    activation: float = setting(0.0, "Amplitude of columns that appear in every second block.", minimum=0)
    block_frames: int = setting(10, "Frames per block, beginning with rest.", minimum=1)
    seed: int = setting(0, "Seed for the object's phase and the noise.", minimum=0)


@dataclass(frozen=True, kw_only=True)
class Motion:
    """Within a frame. Shots are numbered from 0 in each frame and slice, by their segment counter."""

    twitch_shots: str | Sequence[int] = setting("", "Shots, such as 3,7, for which the subject is displaced.")
    twitches: int = setting(0, "The number of further such shots, drawn at random.", minimum=0)
    twitch_px: float = setting(2.0, "Shift during a twitch.", minimum=0)
    twitch_deg: float = setting(1.0, "Turn during a twitch.", minimum=-180, maximum=180)
    shift_shot: int | None = setting(
        None, "The first frame's shot from which the subject lies elsewhere; auto: never.", minimum=0
    )
    shift_px: float = setting(2.0, "Size of that lasting shift.", minimum=0)
    shift_deg: float = setting(1.0, "The turn that comes with it.", minimum=-180, maximum=180)
    motion_direction_deg: float | None = setting(
        None, "Direction of shifts, from +x towards +y; auto: random, and so is the sense of turns."
    )
    spike_shots: str | Sequence[int] = setting("", "Shots in which one sample is a spike.")
    spikes: int = setting(0, "The number of further such shots, drawn at random.", minimum=0)
    spike_level: float = setting(0.05, "A spike's stripes, relative to the brightest pixel.", minimum=0)
    among_shots: int | None = setting(
        None, "Random shots are among this many first ones; auto: those that --count fills.", minimum=1
    )
    motion_file: str = setting(
        "", "mprage and tse: a motion.tsv, whose rows are spread evenly over the scan."
    )
    neck_stays: bool = setting(False, "mprage and tse: only the head moves.")
    motion_seed: int = setting(0, "Seed for the random shots and directions.", minimum=0)


@dataclass(frozen=True, kw_only=True)
class Loop:
    sequence: str = setting(
        "gre", "The Pulseq sequence.", choices=(*LINE_SEQUENCES, *ANGLE_SEQUENCES, *TRAIN_SEQUENCES)
    )
    frames: int = setting(1, "Frames (repetitions) to acquire.", minimum=1, maximum=65535)
    count: int | None = setting(
        None, "Lines or spokes per frame; auto: a quarter of the matrix.", minimum=1, maximum=4096
    )
    scout: str = setting(
        "short",
        "short: columns along ky for lines, rings for angles; full: a fully sampled first frame; none.",
        choices=("short", "full", "none"),
    )
    scout_columns: int = setting(8, "Readouts of the column scout.", minimum=1, maximum=2048)
    scout_rings: int = setting(
        2, "Rings of the ring scout, evenly from 0.2 to 0.9 of the largest k.", minimum=2, maximum=256
    )
    deadline_ms: float | None = setting(
        None,
        "Wait for a plan before using a fixed pattern, or for a verdict; auto: 1 s, but 10 s for the first "
        "and at least 30 s with target_error, target_snr or repeat_spoiled.",
        minimum=0,
        shown_as="plan_wait_ms",
    )
    paced: bool = setting(True, "Send each readout at its time in the sequence.")

    @property
    def plans_angles(self) -> bool:
        return self.sequence in ANGLE_SEQUENCES

    @property
    def ring_radii(self) -> list[float]:
        from ksteer_gadgets.algorithms.planners.ring_power import PUBLISHED_RADII  # --help loads no NumPy.

        inner, outer = PUBLISHED_RADII
        return [inner + (outer - inner) * ring / (self.scout_rings - 1) for ring in range(self.scout_rings)]
