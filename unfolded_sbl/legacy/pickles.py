"""Modules that were pickled whole before they had all of today's attributes."""

from typing import Any

from ..base.errors import MAX_LAYERS
from ..blocks.classical.exchange import EvidenceExchange
from ..estimators import network
from ..solver import layer


class Layer(layer.Layer):
    """Becomes today's class once it is loaded."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "refresh" in state:
            state["refreshing"] = MAX_LAYERS if state.pop("refresh") else 0
        state["_modules"].setdefault("exchange", EvidenceExchange())
        super().__setstate__(state)
        self.__class__ = layer.Layer  # type: ignore[assignment]


class UnfoldedSBL(network.UnfoldedSBL):
    """Becomes today's class once it is loaded."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.setdefault("settles", False)
        state["_modules"].setdefault("gain_forecast", None)
        super().__setstate__(state)
        self.__class__ = network.UnfoldedSBL  # type: ignore[assignment]
