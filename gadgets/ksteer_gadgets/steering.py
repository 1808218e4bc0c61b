"""A released import path."""

from ksteer_gadgets.loop.messages import Review, Steering

__all__ = ["Review", "Steering"]
