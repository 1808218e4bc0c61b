"""`ksteer serve`."""

import argparse
import logging
import signal
import time

from ksteer_gadgets.config import ServerConfig, load_config
from ksteer_gadgets.settings import declared_settings
from ksteer_server.commands.options import add_config, add_settings

HELP = "Serve MRD clients and Gadgetron over TCP."
USAGE = "[options]"
COMMON = "--host --port --allow --config --set --save-raw --http-port --feedback-port"
EXAMPLES = """\
ksteer serve
ksteer serve --set pixels=int16 --save-raw raw/ --http-port 9080"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, "whose keys are these options, as are variables such as KSTEER_HTTP_PORT")
    add_settings(parser, "a default for a chain setting, which clients may override")
    declared = declared_settings(ServerConfig)
    for name in sorted(declared, key=lambda name: name.startswith("max_")):
        default = declared[name].default_text
        text = declared[name].description + (f" Default {default}." if default else "")
        metavar = "TEXT" if declared[name].kind is str else "N"
        parser.add_argument(f"--{name.replace('_', '-')}", help=text, metavar=metavar)


def run(args: argparse.Namespace) -> int:
    signals: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: signals.append(number))
    flags = {
        name: value for name in declared_settings(ServerConfig) if (value := getattr(args, name)) is not None
    }
    config = load_config(args.config, flags | {"settings": dict(args.set)})

    from ksteer_server.scan_log import log
    from ksteer_server.service import Server

    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    with Server(config) as server:
        print(f"ksteer is listening on {config.host}:{server.port}", flush=True)
        log.info("feedback on %s:%d", config.feedback_host, server.feedback_port)
        if server.http_port is not None:
            log.info("live page on http://%s:%d/", config.http_host, server.http_port)
        try:
            # The kernel may give a signal to any thread; Python acts on it only when this one wakes.
            while not signals:
                time.sleep(0.1)
        except KeyboardInterrupt:
            log.info("press Ctrl-C again to cut running scans short")
        log.info("draining")
    log.info("stopped")
    return 0
