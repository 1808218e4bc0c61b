"""An MRD client: streams a scan to a server while its images come back."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.connection import Connection
from ksteer_gadgets.mrd.messages import Close, GadgetError, Text
from ksteer_gadgets.mrd.wire import StreamCutError
from ksteer_gadgets.text import one_line


def exchange(
    address: tuple[str, int], messages: Iterable[Any], report: Callable[[str], None]
) -> Iterator[Any]:
    """Send `messages` and a close; yield the server's data, report its text, and raise its error."""
    failures: list[BaseException] = []
    with Connection.open(*address) as connection:

        def send() -> None:
            try:
                for message in messages:
                    connection.send(message)
                connection.send(Close())
            except StreamCutError:
                pass  # The receiving side has the reason.
            except Exception as error:
                failures.append(error)
                connection.close()

        sender = threading.Thread(target=send, name="ksteer-send", daemon=True)
        sender.start()
        try:
            yield from _replies(connection, report)
        except StreamCutError as error:
            raise (
                failures[0] if failures else KsteerError(f"the server did not finish the scan: {error}")
            ) from None
        finally:
            with contextlib.suppress(OSError):
                connection.close()
            sender.join()


def _replies(connection: Connection, report: Callable[[str], None]) -> Iterator[Any]:
    while not isinstance(message := connection.receive(), Close):
        if not isinstance(message, Text | GadgetError):
            yield message
            continue
        text = one_line(message.text).strip()
        if isinstance(message, GadgetError) or ("ERROR" in text and not text.startswith("WARNING")):
            raise KsteerError(f"the server says: {text.removeprefix('[ksteer] ERROR: ')}")
        report(text)
