"""Made-up scans with known answers, and ways to run them as a user would."""

import contextlib
import functools
import io
import socket
from dataclasses import dataclass, replace

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header, trajectory_readouts
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.hdf5_writer import Hdf5Writer
from ksteer_gadgets.mrd.header import Limit, Space
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import Close, ConfigName, GadgetError, HeaderXml, Image, Readout, Text
from ksteer_gadgets.mrd.wire import MessageReader, encode
from ksteer_sequences.phantoms import coil_sensitivities, smooth_phase
from ksteer_server.cli import main

SHAPE = (64, 64)


@functools.cache
def phantom(shape=SHAPE):
    """Soft-edged and unlike each of its mirror images."""
    y, x = np.meshgrid(*((np.arange(n) - n // 2) / (n / 2) for n in shape), indexing="ij")

    def blob(y0, x0, height, width):
        return 0.5 - 0.5 * np.tanh(
            (np.hypot((y - y0) / height, (x - x0) / width) - 1) * 25 * min(height, width)
        )

    image = (
        0.5 * blob(0.03, -0.02, 0.8, 0.68)
        + 0.5 * blob(-0.35, 0.22, 0.2, 0.25)
        - 0.3 * blob(0.3, -0.25, 0.25, 0.14)
    )
    return image.astype(np.float32)


def coil_images(image=None, coils=4):
    image = phantom() if image is None else image
    return image * smooth_phase(image.shape) * coil_sensitivities(coils, image.shape)


def kspace_of(image=None, coils=4, grid=None):
    """`grid` is the encoded matrix, if that is oversampled."""
    images = coil_images(image, coils)
    return to_kspace(resize_centred(images, grid or images.shape[1:]))


def header(shape=SHAPE, trajectory="cartesian", *, encoded=None, recon=None, **limits):
    """`encoded` and `recon` are Spaces; limits are given as name=(minimum, maximum[, centre])."""
    made = plain_header(shape, trajectory)
    encoding = made.encodings[0]
    encoding.encoded, encoding.recon = encoded or encoding.encoded, recon or encoding.recon
    encoding.limits = {
        name.replace("step", "kspace_encoding_step"): Limit(*span) for name, span in limits.items()
    }
    return made


def siemens(made):
    made.fields["acquisitionSystemInformation/systemVendor"] = "SIEMENS"
    return made


def half_turn(images, axes=(-2, -1)):
    """Mirrored about the centre pixel of even axes, as Siemens' counters have it."""
    return np.roll(np.flip(images, axes), 1, axes)


def volume_images(coils=4, shape=(16, 32, 32)):
    """(coil, z, y, x) of an object that fades before the slab's ends, unlike its mirror image in z."""
    z = np.linspace(-1, 1, shape[0], endpoint=False)[:, None, None]
    profile = np.exp(-((z / 0.65) ** 4)) * (1 + 0.4 * z)
    weights = np.exp(0.6 * (1 + 1j) * z * (-1) ** np.arange(coils)[:, None, None, None])
    return coil_images(phantom(shape[1:]), coils)[:, None] * profile * weights


def volume_lines(images):
    kspace = to_kspace(images, (1, 2, 3))
    return [
        r for z in range(kspace.shape[1]) for r in lines(kspace[:, z], flagged=False, kspace_encode_step_2=z)
    ]


def interleave(*frames):
    return [readout for group in zip(*frames, strict=True) for readout in group]


def space(ny, nx, nz=1):
    return Space((nz, ny, nx), (5.0 * nz, ny, nx))


def lines(kspace=None, rows=None, *, flagged=True, **fields):
    readouts = line_readouts(kspace_of() if kspace is None else kspace, rows, **fields)
    return readouts if flagged else [readout.replace(flags=fields.get("flags", 0)) for readout in readouts]


def exact_samples(images, trajectory):
    """The Fourier sum itself, so that no transform of the product's is trusted."""
    y, x = (np.arange(n) - n // 2 for n in images.shape[-2:])
    points = trajectory.reshape(-1, 2)
    along_x, along_y = (
        np.exp(-2j * np.pi * np.outer(x, points[:, 0])),
        np.exp(-2j * np.pi * np.outer(y, points[:, 1])),
    )
    samples = ((images @ along_x) * along_y).sum(axis=-2) / np.sqrt(len(x) * len(y))
    return samples.reshape(*images.shape[:-2], *trajectory.shape[:-1])


def spokes(angles_rad, samples=128):
    directions = np.stack([np.cos(angles_rad), np.sin(angles_rad)], axis=1)
    return (np.arange(samples) / samples - 0.5)[:, None] * directions[:, None]


def along(trajectory, images=None, stored=None, **fields):
    """Readouts sampled on `trajectory` that carry `stored` instead, if given."""
    samples = exact_samples(coil_images() if images is None else images, trajectory)
    return trajectory_readouts(samples, trajectory if stored is None else stored, **fields)


def noise_readouts(mixing, count=16, samples=128, seed=0, **fields):
    rng = np.random.default_rng(seed)
    white = rng.standard_normal((count, len(mixing), samples, 2)) @ [1, 1j] / np.sqrt(2)
    return [Readout.from_array(mixing @ line, flags=1 << 18, center_sample=0, **fields) for line in white]


def xml_of(scan_header):
    return HeaderXml(scan_header if isinstance(scan_header, bytes) else header_to_xml(scan_header))


def write_hdf5(path, scan_header, messages):
    with Hdf5Writer(path) as writer:
        for message in (xml_of(scan_header), *messages):
            writer.write(message)
    return path


def stream(scan_header, messages, chain="default"):
    return encode(ConfigName(chain), xml_of(scan_header), *messages, Close())


@dataclass
class Outcome:
    images: list
    text: str
    status: int = 0
    messages: tuple = ()

    @property
    def pixels(self):
        """Of the only image."""
        assert len(self.images) == 1, f"{len(self.images)} images; {self.text}"
        return self.images[0].data.squeeze()

    def error(self, truth=None):
        truth = phantom() if truth is None else truth
        assert self.pixels.shape == truth.shape
        return relative_error(self.pixels, truth)


def errors(outcome, truths):
    assert len(outcome.images) == len(truths), outcome.text
    return np.array(
        [
            relative_error(image.data.squeeze(), truth)
            for image, truth in zip(outcome.images, truths, strict=True)
        ]
    )


def reconstruct(scan_header, messages, chain="default", state_dir=None, **settings):
    notes = []
    scan = Scan(scan_header, notes.append, state_dir=state_dir)
    images = [m for m in run_chain(chain, scan_header, messages, settings, scan) if isinstance(m, Image)]
    return Outcome(images, "\n".join(notes))


def ksteer(*arguments):
    """Run the command line in this process."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return Outcome([], printed.getvalue(), status)


def stored_images(path):
    return [message for message in read_messages(path) if isinstance(message, Image)]


def replay_file(path, *options):
    output = path.with_name(f"{path.name}-images.h5")
    outcome = ksteer("replay", path, "-o", output, "--force", *options)
    return replace(outcome, images=stored_images(output) if outcome.status == 0 else [])


def replies(client):
    """Everything up to the server's close message, which must come."""
    with client.makefile("rb") as incoming:
        messages = list(iter(MessageReader(incoming).read, None))
    assert messages[-1] == Close()
    text = "".join(message.text for message in messages if isinstance(message, Text | GadgetError))
    return Outcome([m for m in messages if isinstance(m, Image)], text, messages=tuple(messages))


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=120)


def send(port, payload):
    with connect(port) as client:
        client.sendall(payload)
        client.shutdown(socket.SHUT_WR)
        return replies(client)
