"""The reconstruction gadgets on frames with a 3D trajectory."""

import numpy as np
import pytest

from benchmarks.volume_cases import coil_volumes, head_volume, radial_3d, stack_of_stars
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.trajectories.gradient_delay import GradientDelay
from ksteer_gadgets.chain import Chain
from ksteer_gadgets.chains import ChainSpec
from ksteer_gadgets.frames import FrameInfo, NonCartesianFrame, SeriesKey
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd.arrays import plain_header
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.gradient_delay import CorrectGradientDelay
from ksteer_gadgets.recon.choose import ChooseMethod
from ksteer_gadgets.recon.direct import Direct
from ksteer_gadgets.recon.focuss import Focuss

SHAPE = (16, 32, 27)
HEAD = head_volume(SHAPE)


def default_image(trajectory, played=None):
    samples = Nufft(trajectory if played is None else played, SHAPE).forward(coil_volumes(HEAD, 4))
    info = FrameInfo(
        head=Readout.from_array(samples[:, 0]).head, series=SeriesKey(), fov_mm=SHAPE, completed_s=0
    )
    spec = ChainSpec("", (CorrectGradientDelay, ChooseMethod, Direct, Focuss))
    frame = NonCartesianFrame(info=info, samples=samples, trajectory=trajectory, shape=SHAPE)
    (image,) = Chain(spec, Scan(plain_header(SHAPE[1:])), {}).reconstruct(frame)
    assert image.pixels.shape == SHAPE and image.info.plane_count == 1
    return image


@pytest.mark.parametrize(
    ("trajectory", "method"),
    [
        pytest.param(radial_3d(1500, 64), "direct", id="dense radial"),
        pytest.param(radial_3d(250, 64), "focuss", id="sparse radial"),
        pytest.param(stack_of_stars(range(16), 16, 52, 64), "direct", id="dense stack"),
        pytest.param(stack_of_stars(range(16), 16, 10, 64), "focuss", id="sparse stack"),
        pytest.param(stack_of_stars(np.delete(range(16), 3), 16, 52, 64), "focuss", id="a missing partition"),
    ],
)
def test_default_picks_by_the_sampling(trajectory, method):
    image = default_image(trajectory)
    assert image.method == method
    assert relative_error(image.pixels, HEAD) < 0.2


def test_a_stacks_gradient_delay_is_corrected():
    nominal = stack_of_stars(range(16), 16, 52, 64)
    played = GradientDelay(1.2, 0.7, 0).correct(None, nominal)[1]
    image = default_image(nominal, played)
    assert image.info.meta["GradientDelaySamples"].startswith("1.20 0.70")
    assert relative_error(image.pixels, HEAD) < 1.02 * relative_error(default_image(played).pixels, HEAD)
