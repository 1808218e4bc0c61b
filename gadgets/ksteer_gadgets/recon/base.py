"""What all reconstruction gadgets share."""

from typing import Any, ClassVar

from ksteer_gadgets.gadget import Gadget


class Reconstruction(Gadget):
    """Turns frames into `FrameImage`s, leaving alone those that `default` gave to another method."""

    method: ClassVar[str]

    def accepts(self, message: Any) -> bool:
        return super().accepts(message) and message.info.method in (None, self.method)
