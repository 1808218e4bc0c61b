"""Replays one file."""

import contextlib
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from ksteer_gadgets.chain import check_settings, run_chain
from ksteer_gadgets.chains import chain_key, chain_names, find_chain
from ksteer_gadgets.config import ServerConfig
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan, ignore
from ksteer_gadgets.live.request import parameters_text
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.files import TWIX, MessageFile
from ksteer_gadgets.mrd.hdf5_writer import Hdf5Writer
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import ConfigName, HeaderXml, Image, Readout, Text
from ksteer_server.atomic import atomic_output
from ksteer_server.export.formats import MOTION_PLOT, exporter_for
from ksteer_server.replay.remote import exchange
from ksteer_server.replay.source import open_scan, paced


@dataclass(frozen=True, kw_only=True)
class ReplayOptions:
    chain: str = "default"
    settings: Mapping[str, object] = field(default_factory=dict)
    server: tuple[str, int] | None = None
    """Host and port of a running server; None runs the chain in this process."""
    realtime: bool = False
    seq: Path | None = None
    join: tuple[Path, Path] | None = None
    """The raw data and the `.seq` of a scan that tops this one up."""
    group: str | None = None
    overwrite: bool = False
    config: ServerConfig = field(default_factory=ServerConfig)
    """Gives the limits, and the folder of remembered noise scans."""


def replay(
    source: str | PathLike[str],
    outputs: Sequence[str | PathLike[str]],
    options: ReplayOptions | None = None,
    report: Callable[[str], None] = ignore,
    progress: Callable[[float, int], None] = ignore,
) -> int:
    """Write the images to every output, in the format of its suffix, and return their number.

    `report` gets the chain's notes and warnings; `progress`, the share read, or that done of a long
    reconstruction, and the images so far.
    """
    options = options or ReplayOptions()
    file = MessageFile(source, options.group, options.config)
    paths = list(dict.fromkeys(map(Path, outputs)))
    exporters = [exporter_for(path) for path in paths]
    for raw in (file.path, *(options.join or ())[:1]):
        if any(path.resolve() in (raw.resolve(), *raw.resolve().parents) for path in paths):
            raise KsteerError(f"the output would replace the raw data in {raw}")
    with contextlib.ExitStack() as stack:
        partials = [stack.enter_context(atomic_output(path, options.overwrite)) for path in paths]
        # Images go to disk as they come, so memory does not grow with the series.
        store = next(
            (partial for partial, exporter in zip(partials, exporters, strict=True) if not exporter), None
        )
        store = store or Path(stack.enter_context(tempfile.TemporaryDirectory())) / "images.h5"
        with file.blaming_cut():
            image_count = _reconstruct(file, store, options, report, progress)
        for partial, exporter in zip(partials, exporters, strict=True):
            if exporter and image_count and partial.name.lower().endswith(MOTION_PLOT):
                _plot_motion(source, store, partial, options, report, progress)
            elif exporter and image_count:
                exporter(store, partial, report)
            elif not exporter and partial != store:
                partial.write_bytes(store.read_bytes())
    return image_count


def _plot_motion(
    source: str | PathLike[str],
    store: Path,
    path: Path,
    options: ReplayOptions,
    report: Callable[[str], None],
    progress: Callable[[float, int], None],
) -> None:
    """The uncorrected image takes a second replay, which a pipe cannot give."""
    from ksteer_server.export.motion import traced_images, write_plot

    uncorrected = None
    if (
        Path(source).is_file()
        and traced_images(store)
        and "correct_motion" in find_chain(options.chain).settings
    ):
        plain = replace(options, settings={**options.settings, "correct_motion": False}, realtime=False)
        replay(source, [uncorrected := path.with_name("uncorrected.h5")], plain, ignore, progress)
    write_plot(store, path, report, uncorrected)


def _reconstruct(
    file: MessageFile,
    store: Path,
    options: ReplayOptions,
    report: Callable[[str], None],
    progress: Callable[[float, int], None],
) -> int:
    top_up = options.join and (MessageFile(options.join[0], limits=options.config), options.join[1])
    header_xml, messages = open_scan(file, options.seq, top_up)
    scan = Scan(
        parse_header(header_xml.xml, options.config),
        report,
        state_dir=options.config.state_path,
        limits=options.config,
        is_recording=not options.realtime,
    )
    counts: Counter[str] = Counter()
    scan.advance = lambda share: progress(share, counts["images"])

    def watched(messages: Iterable[Any]) -> Iterator[Any]:
        for message in messages:
            if isinstance(message, Readout):
                counts["noise" if message.head.flags & flags.NOISE else "readouts"] += 1
                progress(file.fraction_read, counts["images"])
            # A file's stored images are an earlier result, not input.
            if not isinstance(message, Image):
                yield message
        if file.is_cut:
            scan.is_cut = True
            scan.warn(
                f"the file is cut: it ends without {file.ending}, after {counts['readouts']} whole readouts"
            )

    stream = watched(paced(messages, scan.header.tr_ms) if options.realtime else messages)
    with (
        Hdf5Writer(store) as writer,
        contextlib.closing(_results(header_xml, stream, scan, options)) as results,
    ):
        writer.write(header_xml)
        newest = None
        for image in (result for result in results if isinstance(result, Image)):
            if newest:
                writer.write(newest)
            newest = image
            counts["images"] += 1
        if newest:
            # A server is not told of the cut, and twix flags the end of a frame even if more were to come.
            if file.is_cut and (options.server or file.kind == TWIX):
                newest.meta["Incomplete"] = ["1"]
            writer.write(newest)
    is_noise_scan = counts["noise"] and not counts["readouts"]
    if not (counts["images"] or is_noise_scan or file.is_cut):
        cause = (
            "none of its readouts is imaging data for this chain"
            if counts["readouts"]
            else "it holds no readouts"
        )
        raise KsteerError(f"{file.path} gave no image: {cause}")
    return counts["images"]


def _results(header_xml: HeaderXml, stream: Iterator[Any], scan: Scan, options: ReplayOptions) -> Any:
    settings = dict(options.settings)
    is_own_chain = options.server is None or chain_key(options.chain) in chain_names()
    if is_own_chain:
        spec = find_chain(options.chain)
        check_settings(spec, settings)
        # A header from the scanner may ask for the console's 12 bits, which a file does not need.
        if "BitsStored" in scan.header.user_parameters and "pixels" in spec.settings:
            settings.setdefault("pixels", "float32")
    if options.server is None:
        return run_chain(options.chain, scan.header, stream, settings, scan)
    opening = [
        ConfigName(options.chain),
        header_xml,
        *([Text(parameters_text(settings))] if settings else []),
    ]
    return exchange(options.server, chain(opening, stream), scan.report)
