"""Drawing from Sionna without touching the user's random streams."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from .._base.errors import InputError


@contextmanager
def seeded_sionna(generator: torch.Generator) -> Iterator[Any]:
    """`sionna.phy`, seeded from `generator`. Its own seed and streams, and torch's, are back afterwards."""
    with torch.random.fork_rng():  # importing or seeding Sionna also seeds torch
        try:
            import sionna.phy.channel.tr38901
        except ImportError:
            raise InputError("the 3GPP 38.901 channels need Sionna: pip install 'sionna-no-rt>=2.2,<3'") from None
        # Setting the seed back would restart the streams. Seeding replaces them, so the old ones can be kept.
        config = sionna.phy.config
        before = dict(vars(config))
        try:
            config.seed = int(torch.randint(2**31, (), generator=generator))
            yield sionna.phy
        finally:
            vars(config).update(before)
