"""Antenna arrays and their response."""

from .array import SPEED_OF_LIGHT, Array, steering
from .shapes import LAYOUTS, PAPER_FREQUENCY, circular, panel, polarised, scattered, ula  # noqa: F401

__all__ = ["SPEED_OF_LIGHT", "Array", "circular", "panel", "scattered", "steering", "ula"]
