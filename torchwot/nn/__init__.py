"""The modules, which `torchwot` also exports."""

from torchwot.nn._transport import WOTLayer, WOTLoss

__all__ = ["WOTLayer", "WOTLoss"]
