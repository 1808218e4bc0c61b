"""A released import path."""

from ksteer_gadgets.loop.top_up import top_up

__all__ = ["top_up"]
