"""A sequence's connection to a reconstruction server: readouts out, images and plans back."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from ksteer_gadgets.errors import KsteerError, describe
from ksteer_gadgets.live.request import parameters_text
from ksteer_gadgets.mrd.connection import Connection
from ksteer_gadgets.mrd.messages import Close, ConfigName, ConfigText, HeaderXml, Text
from ksteer_gadgets.mrd.wire import StreamCutError
from ksteer_gadgets.planning.carriers import CARRIERS, carried_plan
from ksteer_gadgets.planning.link import announced_port
from ksteer_sequences.feedback import InBandReceiver, PlanInbox, PlanReceiver

_SILENCE_LIMIT_S = 600.0


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where a scan goes, and how its plans come back."""

    host: str = "127.0.0.1"
    port: int
    config: ConfigName | ConfigText
    settings: Mapping[str, object] = field(default_factory=dict)
    feedback: tuple[str, int] | str | None = None
    """A host and port, an in-band carrier, or "none". By default `host` and the port it announces."""
    server_key_file: Path | None = None
    secret_key_file: Path | None = None


class ServerLink:
    """Reads the server's replies on a thread, and passes all but plans to `on_message`."""

    def __init__(
        self, destination: Destination, header: HeaderXml, scan: str, on_message: Callable[[Any], None]
    ) -> None:
        self._destination, self._scan, self._on_message = destination, scan, on_message
        self._inbox: PlanInbox | None = None
        self._announced_port: int | None = None
        self._heard = threading.Event()
        self._failure: BaseException | None = None
        settings = dict(destination.settings)
        if destination.feedback in CARRIERS:
            settings["plan_carrier"] = destination.feedback
            self._inbox = InBandReceiver(scan)
        elif destination.feedback == "none":
            self._inbox = PlanInbox(scan)
            self._inbox.cancel()
        elif isinstance(destination.feedback, tuple):
            self._inbox = self._subscribe(*destination.feedback)
        parameters = Text(parameters_text(settings))
        try:
            self._connection = Connection.open(destination.host, destination.port, _SILENCE_LIMIT_S)
        except KsteerError:
            if self._inbox:
                self._inbox.close()
            raise
        self._opening = destination.config, header, parameters
        self._reader = threading.Thread(target=self._read, name="ksteer-replies", daemon=True)

    def __enter__(self) -> Self:
        self._reader.start()
        try:
            self.send(*self._opening)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.close()
        self._reader.join()
        if self._inbox:
            self._inbox.close()

    def inbox(self, within_s: float) -> PlanInbox:
        """The source of plans. A server that announces no port in time is taken to have no planner."""
        if self._inbox is None:
            self._heard.wait(within_s)
            self.check()
            if self._announced_port:
                self._inbox = self._subscribe(self._destination.host, self._announced_port)
            else:
                self._on_message(
                    Text("WARNING: the server announced no feedback port; has the chain a planner?")
                )
                self._inbox = PlanInbox(self._scan)
                self._inbox.cancel()
        return self._inbox

    def send(self, *messages: Any) -> None:
        self.check()
        try:
            self._connection.send(*messages)
        except StreamCutError:
            self._reader.join(1)  # The server has usually said why.
            self.check()
            raise

    def finish(self) -> None:
        """End the scan, and wait for the last image."""
        self.send(Close())
        self._reader.join()
        self.check()

    def check(self) -> None:
        """Raise what the server reported, or what went wrong in reading it."""
        if self._failure:
            raise KsteerError(describe(self._failure))

    def _subscribe(self, host: str, port: int) -> PlanReceiver:
        return PlanReceiver(
            host,
            port,
            self._scan,
            server_key_file=self._destination.server_key_file,
            secret_key_file=self._destination.secret_key_file,
        )

    def _read(self) -> None:
        try:
            while not isinstance(message := self._connection.receive(), Close):
                if isinstance(message, Text) and "ERROR" in message.text:
                    raise KsteerError(
                        "the server reports: " + message.text.partition("ERROR")[2].lstrip(": ")
                    )
                if isinstance(message, Text) and (port := announced_port(message.text)):
                    self._announced_port = port
                    self._heard.set()
                elif isinstance(self._inbox, InBandReceiver) and self._inbox.offer(message):
                    continue
                elif not carried_plan(message):
                    self._on_message(message)
        except Exception as error:
            self._failure = error
        self._heard.set()
        if self._inbox:
            self._inbox.cancel()
