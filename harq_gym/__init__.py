"""Gymnasium environments for HARQ power control over block-fading channels."""

__version__ = "0.1.0"
