"""The operator's configuration: defaults, then a TOML file, then `KSTEER_*` variables, then flags."""

import dataclasses
import ipaddress
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ksteer_gadgets.cache import cache_dir
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import Limits
from ksteer_gadgets.settings import declared_settings, setting
from ksteer_gadgets.text import decode_exactly

_LAST_PORT = 65535
_TABLE_PREFIXES = {"settings": "KSTEER_SET_", "scanner": "KSTEER_SCANNER_"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ServerConfig(Limits):
    host: str = setting("127.0.0.1", "Address for the MRD port.")
    port: int = setting(9002, "MRD port; 0 takes a free one.", minimum=0, maximum=_LAST_PORT)
    allow: str = setting("", "Addresses or networks that may connect, separated by commas; empty allows all.")
    feedback_host: str = setting("127.0.0.1", "Address for the ZeroMQ feedback port.")
    feedback_port: int = setting(
        0, "Feedback port; 0 takes a free one and tells each client.", minimum=0, maximum=_LAST_PORT
    )
    feedback_secret_key: str = setting("", "The server's CURVE key file; needed beyond loopback.")
    feedback_client_keys: str = setting("", "Folder of the sequences' public keys; needed beyond loopback.")
    http_host: str = setting("127.0.0.1", "Address for the HTTP port.")
    http_port: int = setting(
        -1,
        "Port for health, metrics and the live page; -1 is off, 0 a free one.",
        minimum=-1,
        maximum=_LAST_PORT,
    )
    save_raw: str = setting("", "Folder in which every scan is journalled before it is processed.")
    log_dir: str = setting("", "Folder for one log file per scan, beside the log on standard error.")
    state_dir: str = setting("", "Folder for remembered noise scans; empty is the cache folder.")
    workers: int = setting(1, "Worker processes kept warm while idle.", minimum=0)
    max_connections: int = setting(32, "Most scans at once.", minimum=1)
    max_memory_mb: int = setting(16384, "Most memory for one scan's process; 0 is no limit.", minimum=0)
    queue_mb: int = setting(256, "Frames that may wait for reconstruction before reading pauses.", minimum=1)
    idle_timeout_s: float = setting(
        600.0, "Longest that a client may stay silent, or not read.", minimum=0.01
    )
    drain_timeout_s: float = setting(600.0, "Longest wait for running scans after SIGTERM.", minimum=0)
    settings: Mapping[str, object] = dataclasses.field(default_factory=dict)
    """Defaults for chain settings, in every chain that has them."""
    scanner: Mapping[str, object] = dataclasses.field(default_factory=dict)
    """The scanner's hardware limits, for the commands that build sequences."""

    @property
    def state_path(self) -> Path:
        return Path(self.state_dir) if self.state_dir else cache_dir()

    @property
    def allowed_networks(self) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
        try:
            return [ipaddress.ip_network(text, strict=False) for text in self.allow.replace(",", " ").split()]
        except ValueError as error:
            raise KsteerError(f"allow: {error}") from None


def load_config(path: Path | None = None, overrides: Mapping[str, Any] | None = None) -> ServerConfig:
    """Read `path` (or the file that `KSTEER_CONFIG` names), the environment, then `overrides`."""
    declared = declared_settings(ServerConfig)
    chosen = path or os.environ.get("KSTEER_CONFIG")
    from_environment: dict[str, Any] = {
        name: os.environ[variable]
        for name in declared
        if (variable := f"KSTEER_{name.upper()}") in os.environ
    }
    for table, prefix in _TABLE_PREFIXES.items():
        from_environment[table] = {
            variable.removeprefix(prefix).lower(): value
            for variable, value in os.environ.items()
            if variable.startswith(prefix)
        }
    values: dict[str, Any] = {table: {} for table in _TABLE_PREFIXES}
    for source in (_read_toml(Path(chosen)) if chosen else {}, from_environment, overrides or {}):
        for key, value in source.items():
            name = key.lower().replace("-", "_")
            if name in _TABLE_PREFIXES and isinstance(value, dict):
                values[name] |= value
            elif name not in declared:
                raise KsteerError(
                    f"{chosen} has the unknown key {key!r}; `ksteer serve --help` lists the keys"
                )
            else:
                is_list = name == "allow" and isinstance(value, list)
                values[name] = declared[name].parse(",".join(map(str, value)) if is_list else value)
    return ServerConfig(**values)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        text = decode_exactly(path.read_bytes())
    except OSError as error:
        raise KsteerError(f"cannot read {path}: {error.strerror}") from None
    if text is None:
        raise KsteerError(f"{path} is not UTF-8 text; save it as UTF-8")
    try:
        return tomllib.loads("\n".join(text.splitlines()))
    except (ValueError, RecursionError) as error:
        raise KsteerError(f"{path} is not valid TOML: {error}") from None
