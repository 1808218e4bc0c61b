"""The process from which workers are forked, with the numerics already imported.

`multiprocessing`'s fork server would do this too, but it runs the caller's main script again in
every worker.
"""

import gc
import importlib
import os
import pkgutil
import signal
import socket
import sys
import traceback


def _import_numerics() -> None:
    import ksteer_gadgets.algorithms as algorithms

    for module in pkgutil.walk_packages(algorithms.__path__, f"{algorithms.__name__}."):
        importlib.import_module(module.name)


def main(requests: socket.socket) -> None:
    """Fork one worker for each control socket that arrives, until the server goes."""
    # The server decides when scans end, even if a supervisor signals the whole group.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGCHLD):
        signal.signal(number, signal.SIG_IGN)
    from ksteer_server.workers import worker

    _import_numerics()
    # The collector would otherwise walk, and so copy, every imported object in every worker.
    gc.freeze()
    while descriptors := socket.recv_fds(requests, 1, 1)[1]:
        if os.fork() == 0:
            try:
                requests.close()
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                worker.main(descriptors[0])
            except Exception:
                traceback.print_exc()
            finally:
                os._exit(0)
        os.close(descriptors[0])


if __name__ == "__main__":
    main(socket.socket(fileno=int(sys.argv[1])))
