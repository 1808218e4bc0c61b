"""Listening sockets and the address allow-list."""

import ipaddress
import os
import socket

from ksteer_gadgets.config import ServerConfig
from ksteer_gadgets.errors import KsteerError


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=socket.SOMAXCONN)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise KsteerError(f"cannot listen on {host}:{port}: {reason}") from None


def is_allowed(config: ServerConfig, address: str) -> bool:
    client = ipaddress.ip_address(address.partition("%")[0])
    client = getattr(client, "ipv4_mapped", None) or client
    networks = config.allowed_networks
    return not networks or any(client in network for network in networks)
