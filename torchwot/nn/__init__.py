"""The modules, which `torchwot` also exports."""

from torchwot.nn._divergence import WOTDivergence
from torchwot.nn._transport import WOTLayer, WOTLoss
from torchwot.nn._wage import WageLayer

__all__ = ["WOTDivergence", "WOTLayer", "WOTLoss", "WageLayer"]
