"""A container's health check: exits 0 if the configured server on this machine answers /health."""

import http.client
import sys

from ksteer_gadgets.config import load_config

_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def is_healthy() -> bool:
    config = load_config()
    connection = http.client.HTTPConnection(
        _WILDCARDS.get(config.http_host, config.http_host), config.http_port, 4
    )
    try:
        connection.request("GET", "/health")
        return connection.getresponse().status == http.HTTPStatus.OK
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()


if __name__ == "__main__":
    sys.exit(not is_healthy())
