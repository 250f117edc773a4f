"""Turning channels into measurements: pilots, noise, and the uplink's least-squares estimate."""

from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..arrays import Array
from ..base.errors import MAX_PILOTS, InputError, check_choice, check_count
from ..base.inputs import as_complex, as_tensor
from ..problem.measurement import Measurement, through_pilots
from .pilots import dft_rows, draw_pilots
from .source import ChannelSource, complex_normal, single_precision
from .waves import Ofdm

SNR_REFERENCES = ("paper", "entry")


@dataclass(frozen=True)
class Uplink:
    """The FDD uplink of Section V-B: `users` send orthogonal sequences of length `pilots` at once.

    Attributes:
        frequency_ratio: its carrier over the downlink's.
        snr_offset_db: its SNR, for each antenna and symbol, over the downlink's.
    """

    frequency_ratio: float = 1980 / 2170
    users: int = 10
    pilots: int = 10
    snr_offset_db: float = 0.0

    def __post_init__(self) -> None:
        check_count("uplink users", self.users)
        check_count("uplink pilots", self.pilots, MAX_PILOTS, least=self.users)

    def least_squares(
        self, channels: Complex[Tensor, "B N"], noise_variance: Float[Tensor, " B"], generator: torch.Generator
    ) -> Complex[Tensor, "B N"]:
        """Receive Ȳ = H̄S + N̄ and return ȲS†, for consecutive groups of `users` channels."""
        count, antennas = channels.shape
        # Each user is scaled to its own SNR against unit noise, as under power control.
        amplitude = (10 ** (self.snr_offset_db / 10) / noise_variance).sqrt()[:, None]
        idle = channels.new_zeros(-count % self.users, antennas)
        groups = torch.cat([channels * amplitude, idle]).unflatten(0, (-1, self.users)).mT
        sequences = dft_rows(torch.arange(self.users), self.pilots)
        received = groups @ sequences + complex_normal((len(groups), antennas, self.pilots), generator)
        return (received @ torch.linalg.pinv(sequences)).mT.flatten(0, 1)[:count] / amplitude


@single_precision()
def simulate(
    array: Array,
    source: ChannelSource,
    count: int,
    pilots: int,
    snr_db: float | Tensor,
    generator: torch.Generator,
    *,
    pilot_kind: str = "gaussian",
    observations: int = 1,
    uplink: Uplink | None = None,
    blind: bool = True,
    ofdm: Ofdm | None = None,
    snr_reference: str = "paper",
    X: Any = None,
) -> Measurement:
    """Draw `count` channels and measure each through its own `pilots` pilots, Eq. (5).

    `snr_db`, one value or one for each channel, is the paper's P / σ²: pilots have unit power and the noise
    variance is 10^(−SNR/10). As ‖h‖² ≈ N, an entry of y is N times stronger than that suggests. With
    `snr_reference="entry"` it is the mean SNR of an entry of y, as most other work has it.
    While `blind`, only the methods that need the noise variance read it. `X`, [T, N], takes the place of
    random pilots for every channel.
    """
    count, observations = check_count("the number of channels", count), check_count("observations", observations)
    pilots = check_count("pilots", pilots)
    levels = as_tensor("snr_db", snr_db).flatten()
    if len(levels) not in (1, count) or levels.is_complex() or not (levels.abs() <= 300).all():
        raise InputError(f"snr_db must be decibels within ±300, one value or one for each channel, not {snr_db!r}")
    check_choice("snr_reference", snr_reference, SNR_REFERENCES)
    at_an_antenna = (10 ** (-levels.float() / 10)).expand(count)
    noise_variance = at_an_antenna * (array.antennas if snr_reference == "entry" else 1)
    uplink_frequency = None if uplink is None else uplink.frequency_ratio * array.frequency
    band: dict[str, Any] = {}
    if ofdm is None:
        channels, sounded = source.draw(array, count, generator, observations, uplink_frequency), slice(None)
    elif observations > 1:
        raise InputError("ofdm takes the last axis of y for subcarriers, so observations must be 1")
    else:
        channels, sounded = source.draw_wideband(array, count, generator, ofdm, uplink_frequency), ofdm.sounded
        outputs = ofdm.offsets if ofdm.comb > 1 else None
        band = {"subcarriers": ofdm.offsets[sounded], "output_subcarriers": outputs, "squint": ofdm.squint}
    h = channels.downlink[..., sounded]
    if X is not None:
        X = as_complex("X", X).to(h)
        if list(X.shape) != [pilots, array.antennas] or (ofdm is not None and ofdm.vary_pilots):
            raise InputError(
                f"the given pilots have shape {list(X.shape)}, and are the same on each subcarrier; "
                f"that needs pilots={len(X)}, {X.shape[-1]} antennas and no vary_pilots"
            )
    elif ofdm is not None and ofdm.vary_pilots:
        X = draw_pilots(pilot_kind, count * h.shape[2], pilots, array.antennas, generator).unflatten(0, (count, -1))
    else:
        X = draw_pilots(pilot_kind, count, pilots, array.antennas, generator)
    noise = complex_normal((count, pilots, h.shape[2]), generator) * noise_variance.sqrt()[:, None, None]
    h_uplink = None
    if uplink is not None and channels.uplink is not None:
        sent = channels.uplink[..., sounded]
        h_uplink = uplink.least_squares(sent.flatten(1), at_an_antenna, generator).reshape(sent.shape).squeeze(2)
    return Measurement(
        (through_pilots(X, h) + noise).squeeze(2),
        X,
        array,
        h=channels.downlink.squeeze(2),
        h_uplink=h_uplink,
        uplink_frequency=uplink_frequency,
        noise_variance=noise_variance,
        blind=blind,
        rays=channels.rays,
        min_distance=source.min_distance,
        **band,
    )
