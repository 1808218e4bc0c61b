"""Looks after the link to the server while a console plays."""

import contextlib
import threading
from collections.abc import Iterator

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.messages import Query
from ksteer_sequences.console.runs import Console
from ksteer_sequences.server_link import ServerLink

_QUERY_INTERVAL_S = 30.0
"""Both ends give up on a silent peer, and averaging may take an hour."""


@contextlib.contextmanager
def attended(link: ServerLink, console: Console) -> Iterator[None]:
    """If the scan ends early, the server still reconstructs the runs so far."""
    ended = threading.Event()

    def keep_alive() -> None:
        with contextlib.suppress(KsteerError):
            while not ended.wait(_QUERY_INTERVAL_S):
                link.send(Query(0, "ismrmrd::version"))

    thread = threading.Thread(target=keep_alive, name="ksteer-keep-alive", daemon=True)
    thread.start()
    try:
        try:
            yield
        finally:
            ended.set()
            thread.join()
    except (Exception, KeyboardInterrupt):
        console.is_cut = True
        with contextlib.suppress(KsteerError):
            link.finish()
        raise
