"""What a client asks for: a chain and its settings, in any of the forms that clients send."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ksteer_gadgets.chains import ChainSpec
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import Limits
from ksteer_gadgets.text import parse_xml, without_declaration


@dataclass
class Request:
    chain: str = "default"
    settings: dict[str, object] = field(default_factory=dict)
    from_gadgetron: bool = False

    def read_config_text(self, text: str, limits: Limits) -> None:
        """Message 2: Gadgetron's <configuration> for an external, a whole chain, JSON, or a name."""
        body = without_declaration(text)
        if body.startswith("{"):
            self.read_parameters(body)
        elif not body.startswith("<"):
            # Gadgetron sends a bare declaration for an external without a <configuration>.
            self.from_gadgetron = not body and "<?xml" in text
            self.chain = body or self.chain
        else:
            root = parse_xml(body, "the configuration", limits)
            self.from_gadgetron = all(root.find(tag) is None for tag in ("stream", "gadget", "version"))
            own = root if self.from_gadgetron else root.find("stream/external/configuration")
            for element in () if own is None else own.findall("property"):
                name, value = (
                    element.get(part, element.findtext(part, "")).strip() for part in ("name", "value")
                )
                self.settings[name] = value
            self.chain = str(self.settings.pop("chain", self.chain))

    def read_parameters(self, text: str) -> bool:
        """JSON parameters as Open Recon and FIRE send them. False if the text is something else."""
        if not text.lstrip().startswith("{") and '"parameters"' not in text:
            return False
        try:
            parameters = json.loads(text).get("parameters", {})
        except (ValueError, RecursionError, AttributeError) as error:
            raise KsteerError(f"the JSON parameters cannot be read: {error}") from None
        if not isinstance(parameters, dict):
            raise KsteerError('"parameters" in the JSON parameters must be an object')
        named, custom = parameters.pop("config", ""), parameters.pop("customconfig", "")
        self.chain = str(custom or named or self.chain)
        self.settings |= parameters
        return True

    def settings_for(
        self, spec: ChainSpec, operator: Mapping[str, object], warn: Callable[[str], None]
    ) -> dict[str, object]:
        """The client's settings over the operator's. Consoles add their own keys, so unknown ones warn."""
        declared = spec.settings
        by_spelling = {_spelling(name): name for name in declared}
        chosen = spec.share_of(operator)
        for key, value in self.settings.items():
            name = by_spelling.get(_spelling(key))
            if name is None:
                warn(f"this chain has no setting {key[:60]!r}, so it is ignored")
            elif declared[name].operator_only:
                raise KsteerError(
                    f"setting {name} names a file or an address, so only the server's operator may set it"
                )
            elif value != "":
                chosen[name] = value
        return chosen


def _spelling(name: str) -> str:
    """Open Recon allows only letters and digits in a parameter's id."""
    return name.lower().replace("_", "").replace("-", "")


def parameters_text(settings: Mapping[str, object]) -> str:
    """Settings as the text message that follows the header."""
    return json.dumps({"version": "1.1.0", "parameters": dict(settings)})
