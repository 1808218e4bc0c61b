"""The settings that the planned and the supervised loops share."""

from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.settings import setting


class Repeats(Gadget):
    repeat_spoiled: bool = setting(False, "Acquire again the shots that are spoiled beyond correction.")
    repeat_limit: float = setting(
        0.5, "The most readouts to repeat, as a share of the frame's own.", minimum=0.01, maximum=2
    )

    @property
    def repeat_share(self) -> float:
        return self.repeat_limit * self.repeat_spoiled
