"""Runs one scan through a chain. The live server, replay and Gadgetron all use this."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any

from ksteer_gadgets.chains import ChainSpec, chain_names, find_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, CartesianVolume, NonCartesianFrame
from ksteer_gadgets.gadget import Gadget, Scan, Upstream
from ksteer_gadgets.mrd.header import INCOMPLETE_PARAMETER, Header
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.parts import RawFrame
from ksteer_gadgets.settings import declared_settings


class Stage:
    """Gadgets that run one after another in one thread."""

    def __init__(self, gadgets: Sequence[Gadget]) -> None:
        self._gadgets = gadgets

    def process(self, message: Any, first: int = 0) -> Iterator[Any]:
        for index in range(first, len(self._gadgets)):
            gadget = self._gadgets[index]
            if gadget.accepts(message):
                try:
                    for result in gadget.process(message):
                        yield from self.process(result, index + 1)
                except KsteerError as error:
                    # Half a frame may be too little for a method; the frames before the cut still count.
                    if not (isinstance(message, RawFrame) and "Incomplete" in message.info.meta):
                        raise
                    gadget.scan.warn(f"the frame in which the stream was cut gave no image: {error}")
                return
            if isinstance(message, CartesianVolume) and CartesianFrame in gadget.consumes:
                for plane in message.planes():
                    yield from self.process(plane, index)
                return
        if isinstance(message, CartesianFrame | NonCartesianFrame):
            kind = "Cartesian" if isinstance(message, CartesianFrame) else "non-Cartesian"
            raise KsteerError(f"this chain does not reconstruct {kind} data; `default` picks one that does")
        yield message

    def finish(self) -> Iterator[Any]:
        for index, gadget in enumerate(self._gadgets):
            for result in gadget.finish():
                yield from self.process(result, index + 1)


class Chain:
    """A chain built for one scan: an `urgent` stage for the thread that reads, and a `heavy` one."""

    def __init__(self, spec: ChainSpec, scan: Scan, settings: Mapping[str, object]) -> None:
        check_settings(spec, settings)
        known, given = spec.settings, [*spec.defaults.items(), *settings.items()]
        values = {known[name].field_name: value for name, value in given if name in known}
        gadgets = []
        for gadget_class in spec.gadget_classes:
            declared = declared_settings(gadget_class)
            own = {name: declared[name].parse(values[name]) for name in declared.keys() & values.keys()}
            gadgets.append(gadget_class(scan=scan, **own))
        for oddity in scan.header.oddities:
            scan.warn(f"header: {oddity}")
        if INCOMPLETE_PARAMETER in scan.header.user_parameters:
            scan.warn("this scan ended early, so its images may lack readouts")
        for gadget in gadgets:
            gadget.start()
        urgent = list(takewhile(lambda gadget: gadget.is_urgent, gadgets))
        self.scan, self.gadgets = scan, gadgets
        self.urgent = Stage(urgent)
        self._heavy = Stage(gadgets[len(urgent) :])

    def reconstruct(self, message: Any) -> Iterator[Any]:
        """Pass a message from the urgent stage through the heavy one."""
        return self._leaving(self._heavy.process(message))

    def finish_reconstruction(self) -> Iterator[Any]:
        return self._leaving(self._heavy.finish())

    def _leaving(self, results: Iterator[Any]) -> Iterator[Any]:
        for result in results:
            if isinstance(result, Upstream):
                for gadget in self.gadgets:
                    gadget.hear(result)
            else:
                yield result

    def run(self, messages: Iterable[Any]) -> Iterator[Any]:
        """Run both stages in the calling thread."""
        message = None
        try:
            for message in messages:
                for ready in self.urgent.process(message):
                    yield from self.reconstruct(ready)
        except KsteerError:
            with contextlib.suppress(KsteerError):
                for ready in self.finish_after_error(message):
                    yield from self.reconstruct(ready)
            with contextlib.suppress(KsteerError):
                yield from self.finish_reconstruction()
            raise
        for ready in self.urgent.finish():
            yield from self.reconstruct(ready)
        yield from self.finish_reconstruction()

    def finish_after_error(self, newest: Any) -> Iterator[Any]:
        """The urgent stage's complete frames. `newest` is the last message that it was given."""
        self.scan.is_cut = True
        self.scan.failed_repetition = newest.head.idx.repetition if isinstance(newest, Readout) else 0
        return self.urgent.finish()


def check_settings(spec: ChainSpec, settings: Mapping[str, object]) -> None:
    """Refuse a setting that the chain does not have, or a value that it cannot take."""
    known = spec.settings
    for name in settings:
        if name not in known:
            close = difflib.get_close_matches(name, {item.name for item in known.values()}, 1)
            hint = f"did you mean {close[0]}?" if close else "`ksteer chains` lists them"
            raise KsteerError(f"this chain has no setting {name[:60]!r}; {hint}")
    for gadget_class in spec.gadget_classes:
        for declared in declared_settings(gadget_class).values():
            for name in settings.keys() & {declared.name, declared.field_name}:
                declared.parse(settings[name])


def check_shared_settings(settings: Mapping[str, object]) -> None:
    """Refuse a setting, meant for all chains, that none of them takes."""
    for name, value in settings.items():
        owners = [spec for spec in map(find_chain, chain_names()) if name in spec.settings]
        if not owners:
            raise KsteerError(f"no chain has the setting {name!r}; `ksteer chains` lists them")
        if not any(spec.share_of({name: value}) for spec in owners):
            check_settings(owners[0], {name: value})


def run_chain(
    name: str,
    header: Header,
    messages: Iterable[Any],
    settings: Mapping[str, object] | None = None,
    scan: Scan | None = None,
) -> Iterator[Any]:
    """Run the named chain in process, yielding its images and the messages that it passes on."""
    return Chain(find_chain(name), scan or Scan(header), settings or {}).run(messages)
