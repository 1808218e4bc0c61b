"""The feedback link as the operator configured it."""

from pathlib import Path

from ksteer_gadgets.config import ServerConfig
from ksteer_gadgets.planning.broker import PlanBroker


def configured_broker(config: ServerConfig) -> PlanBroker:
    secret_key, client_keys = (
        Path(text) if text else None for text in (config.feedback_secret_key, config.feedback_client_keys)
    )
    allow = [str(network) for network in config.allowed_networks]
    return PlanBroker(config.feedback_host, config.feedback_port, secret_key, client_keys, allow)
