"""The files that `ksteer scan` writes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ksteer_gadgets.mrd.header import INCOMPLETE_PARAMETER
from ksteer_server.atomic import atomic_output

if TYPE_CHECKING:
    from ksteer_sequences.console.runs import Console

Save = Callable[[Any], None]


@contextmanager
def saving(path: Path | None, overwrite: bool, as_images: bool) -> Iterator[Save]:
    from ksteer_gadgets.mrd.hdf5_writer import Hdf5Writer
    from ksteer_server.export.formats import exporter_for

    if path is None:
        yield lambda _: None
        return
    exporter = exporter_for(path) if as_images else None
    with atomic_output(path, overwrite) as partial:
        store = partial.with_name(f"{partial.name}.h5") if exporter else partial
        with Hdf5Writer(store) as writer:
            yield writer.write
        if exporter:
            exporter(store, partial, _say)


@contextmanager
def virtual_outputs(output: Path | None, raw: Path | None, overwrite: bool) -> Iterator[tuple[Save, Save]]:
    """For images and raw data. A scan that fails leaves neither."""
    with saving(output, overwrite, as_images=True) as save_image, saving(raw, overwrite, False) as save_raw:
        yield save_image, save_raw


@contextmanager
def console_outputs(
    output: Path | None, raw: Path | None, overwrite: bool, console: "Console"
) -> Iterator[tuple[Save, Save]]:
    """A real scan cannot be had again, so one that ends early keeps its data, even without `raw`."""
    from ksteer_gadgets.mrd import flags
    from ksteer_gadgets.mrd.header_xml import with_parameter
    from ksteer_gadgets.mrd.messages import HeaderXml, Image

    sent: list[Any] = []
    received: list[Any] = []
    failure: BaseException | None = None
    with ExitStack() as images, ExitStack() as data:
        save_image = images.enter_context(saving(output, overwrite, as_images=True))
        save_raw = data.enter_context(saving(raw, overwrite, as_images=False))
        try:
            yield received.append, sent.append
        except (Exception, KeyboardInterrupt) as error:
            if all(readout.head.flags & flags.NOISE for readout in sent[1:]):
                raise
            failure, sent[0] = error, HeaderXml(with_parameter(sent[0].xml, INCOMPLETE_PARAMETER, "true"))
            if output and not raw:
                raw = _free_name(output)
                save_raw = data.enter_context(saving(raw, overwrite=False, as_images=False))
        for message in sent:
            save_raw(message)
        data.close()
        if failure:
            _say(f"the scan is incomplete; its raw data so far are in {raw}")
            if not any(isinstance(message, Image) for message in received):
                raise failure
        for message in received:
            if isinstance(message, Image):
                console.mark(message)
            save_image(message)
    if failure:
        raise failure


def _free_name(output: Path) -> Path:
    stem = output.stem.removesuffix(".nii")
    names = (output.with_name(f"{stem}-raw{f'-{n}' * (n > 1)}.h5") for n in count(1))
    return next(name for name in names if not name.exists())


def _say(text: str) -> None:
    print(text, file=sys.stderr)
