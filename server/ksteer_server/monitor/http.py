"""The read-only HTTP side: /health, /metrics, and the live page with what it polls."""

import contextlib
import io
import json
import socketserver
import threading
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any

import numpy as np
from PIL import Image
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.config import ServerConfig
from ksteer_server.monitor.state import Monitor
from ksteer_server.network import is_allowed, listen
from ksteer_server.pictures import to_grey

_STATIC = {
    "/": ("page.html", "text/html; charset=utf-8"),
    "/page.js": ("page.js", "text/javascript; charset=utf-8"),
    "/page.css": ("page.css", "text/css; charset=utf-8"),
}
_Reply = tuple[HTTPStatus, str, bytes]


def _json(content: object, status: HTTPStatus = HTTPStatus.OK) -> _Reply:
    return status, "application/json", json.dumps(content).encode()


def _picture(monitor: Monitor, *, as_kspace: bool) -> _Reply:
    if (preview := monitor.preview) is None:
        return _json({"error": "no image yet"}, HTTPStatus.NOT_FOUND)
    grey = np.frombuffer(preview.pixels, np.uint8).reshape(preview.height, preview.width)
    encoded = io.BytesIO()
    Image.fromarray(to_grey(np.log1p(np.abs(to_kspace(grey)))) if as_kspace else grey).save(encoded, "PNG")
    return HTTPStatus.OK, "image/png", encoded.getvalue()


def _reply(path: str, monitor: Monitor) -> _Reply:
    if path in _STATIC:
        name, content_type = _STATIC[path]
        return HTTPStatus.OK, content_type, (files("ksteer_server.monitor") / name).read_bytes()
    if path in ("/health", "/healthz"):
        if monitor.is_draining:
            return _json({"status": "draining"}, HTTPStatus.SERVICE_UNAVAILABLE)
        if fault := monitor.fault():
            return _json({"status": "unhealthy", "reason": fault}, HTTPStatus.SERVICE_UNAVAILABLE)
        return _json({"status": "ok"})
    if path == "/metrics":
        return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(monitor.registry)
    if path == "/state.json":
        return _json(monitor.snapshot())
    if path in ("/image.png", "/kspace.png"):
        return _picture(monitor, as_kspace=path == "/kspace.png")
    return _json({"error": "not found"}, HTTPStatus.NOT_FOUND)


@contextlib.contextmanager
def serve_http(config: ServerConfig, monitor: Monitor) -> Iterator[int]:
    """Serve in the background, yielding the port."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path, address = self.path.partition("?")[0], self.client_address[0]
            # The container's own health check comes from loopback, whatever the list says.
            if is_allowed(config, address) or (path == "/health" and address in ("127.0.0.1", "::1")):
                status, content_type, body = _reply(path, monitor)
            else:
                status, content_type, body = _json({"error": "not on the allow-list"}, HTTPStatus.FORBIDDEN)
            self.send_response(status)
            self.send_header("Content-Type", content_type)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("Content-Security-Policy", "default-src 'self'; img-src 'self' data:")
            self.send_header("X-Content-Type-Options", "nosniff")
            self.end_headers()
            with contextlib.suppress(OSError):
                self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """The page polls twice a second, which would bury the scans' lines."""

    with socketserver.ThreadingTCPServer(("", 0), Handler, bind_and_activate=False) as server:
        server.socket.close()
        server.socket, server.daemon_threads = listen(config.http_host, config.http_port), True
        threading.Thread(target=server.serve_forever, args=(0.1,), name="ksteer-http", daemon=True).start()
        try:
            yield server.socket.getsockname()[1]
        finally:
            server.shutdown()
