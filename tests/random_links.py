"""Ordinary Sionna links drawn at random, and what any estimator owes them. Nothing here knows how the block works."""

from dataclasses import dataclass
from random import Random

import torch
from sionna import phy

from tests.uplinks import drawn, level, transmitter

CARRIER, SPACING, SLOTS = 3.5e9, 30e3, 2
_MODELS = phy.channel.tr38901


@dataclass
class Link:
    """`options` are what a user would state. The estimate is scored where each stream is `scheduled`."""

    grid: object
    least_squares: object
    options: dict
    y: torch.Tensor
    no: torch.Tensor
    h: torch.Tensor
    scheduled: torch.Tensor

    def scores(self, block):
        """In dB: the errors of LS, of the `block` from the pilots alone and with the data, and its `err_var`."""
        alone, both = (block(self.grid, **self.options, use_data=use)(self.y, self.no) for use in (False, True))
        found = {"ls": self.least_squares(self.y, self.no)[0], "alone": alone[0], "error": both[0]}
        misses = {name: h_hat - self.h for name, h_hat in found.items()} | {"err_var": both[1].sqrt()}
        return {name: round(level(values[self.scheduled.expand(self.h.shape)]), 2) for name, values in misses.items()}


EXPECTATIONS = {
    "no worse than LS": lambda scores: scores["error"] <= scores["ls"],
    "at most 0.5 dB worse than the pilots alone": lambda scores: scores["error"] <= scores["alone"] + 0.5,
    "`err_var` within 3 dB": lambda scores: abs(scores["err_var"] - scores["error"]) <= 3,
    "`err_var` within 6 dB": lambda scores: abs(scores["err_var"] - scores["error"]) <= 6,
}


def settings(seed):
    """The arguments of `link`."""
    random = Random(seed)

    def one_of(**weights):
        return random.choices(list(weights), list(weights.values()))[0]

    return {
        "seed": seed,
        "pilots": one_of(dmrs=3, kronecker=2, ofdma=1),
        "blocks": random.choice([4, 8, 12, 16]),
        "antennas": random.choice([4, 4, 8]),
        "channel": one_of(tdl=3, cdl=2, taps=1),
        "speed": random.choice([1, 3, 10, 30]),
        "offset": random.choice([0, 0, round(random.uniform(-400, 400))]),
        "snr_db": random.choice([0, 10, 10, 20, 20, 30, 40]),
        "data": one_of(qam4=3, qam16=3, qam64=3, qam256=1, qam1024=1, psk8=2, psk2=1, gaussian=1, constant=1, empty=1),
        "filled": one_of(band=9, half=1),
        "precoding": one_of(wideband=14, bundles24=2, bundles48=2, singular=1),
        "neighbour": one_of(none=6, everywhere=1, data=1),
        "stated": random.random() < 0.4,
    }


def link(
    seed,
    pilots="kronecker",
    blocks=8,
    antennas=4,
    channel="tdl",
    speed=3,
    offset=0,
    snr_db=20,
    data="qam16",
    filled="band",
    precoding="wideband",
    neighbour="none",
    stated=False,
):
    """The data fill a stream's whole `band`, or `half` of it. If `stated`, so are the constellation and the bundles."""
    phy.config.seed, random, generator = seed, Random(f"link {seed}"), torch.Generator().manual_seed(seed)
    grid, least_squares, scheduled = _grid(pilots, blocks, random)
    h, options = _channel(channel, grid, antennas, speed, random)
    h = _precoded(h, precoding, generator)
    h = h * torch.exp(2j * torch.pi * offset * grid.ofdm_symbol_duration * torch.arange(14))[:, None]

    points = _points(data, generator)
    symbols = points[torch.randint(len(points), (SLOTS, *h.shape[3:5], grid.num_data_symbols), generator=generator)]
    x, is_pilot = phy.ofdm.ResourceGridMapper(grid)(symbols), grid.pilot_pattern.mask.bool()
    x = x * (is_pilot | (scheduled & ((filled == "band") | (torch.arange(grid.fft_size) < grid.fft_size // 2))))
    no = torch.tensor(10 ** (-snr_db / 10))
    y = phy.channel.ApplyOFDMChannel()(x, h, no)
    if neighbour != "none":
        direction = torch.randn(SLOTS, 1, antennas, 1, 1, dtype=y.dtype, generator=generator)
        sent = torch.randn(SLOTS, 1, 1, *y.shape[3:], dtype=y.dtype, generator=generator)
        power = min(1, float(no) * 10 ** random.uniform(0, 2))
        y = y + power**0.5 * direction * sent * ((neighbour == "everywhere") | ~is_pilot[0, 0])

    if stated and data.startswith("qam"):
        options["constellation"] = len(points).bit_length() - 1
    if stated and data.startswith("psk"):
        options["constellation"] = phy.mapping.Constellation("custom", len(points).bit_length() - 1, points=points)
    if stated and precoding.startswith("bundles"):
        options["bundle_size"] = int(precoding.removeprefix("bundles")) // 12
    return Link(grid, least_squares, options, y, no, h, scheduled)


def _grid(pilots, blocks, random):
    """The grid, Sionna's LS for it, and each transmitter's subcarriers."""
    tones, everywhere = 12 * blocks, torch.ones(12 * blocks, dtype=torch.bool)
    if pilots == "dmrs":
        dmrs = drawn(random) | {"blocks": blocks}
        grid = transmitter(**dmrs)[0].resource_grid
        shape = dmrs["length"], dmrs["additional"], dmrs["kind"] + 1
        return grid, phy.nr.PUSCHLSChannelEstimator(grid, *shape, "lin"), everywhere
    symbols = random.choice([[2], [2, 11], [2, 11], [2, 7, 11]])
    if pilots == "kronecker":
        users, layers = random.choice([(1, 1), (2, 1), (1, 2), (3, 1), (2, 2)])
        grid = phy.ofdm.ResourceGrid(
            14, tones, SPACING, users, layers, tones // 12, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=symbols
        )
        return grid, phy.ofdm.LSChannelEstimator(grid, "lin"), everywhere
    edges = torch.tensor(sorted(random.sample(range(1, blocks), random.choice([1, 2]))))
    users = len(edges) + 1
    own = (torch.bucketize(torch.arange(tones) // 12, edges, right=True) == torch.arange(users)[:, None])[:, None, None]
    mask = torch.zeros(users, 1, 14, tones, dtype=torch.bool)
    mask[:, :, symbols] = True
    sent = (phy.mapping.QAMSource(2)([users, 1, len(symbols), tones]) * own).flatten(2)
    grid = phy.ofdm.ResourceGrid(
        14, tones, SPACING, users, 1, tones // 12, pilot_pattern=phy.ofdm.PilotPattern(mask, sent)
    )
    return grid, phy.ofdm.LSChannelEstimator(grid, "lin"), own


def _channel(kind, grid, antennas, speed, random):
    """The channels, and the array if they have one. The `taps` are those of Sionna's time-domain channel."""
    layers, speeds = grid.num_streams_per_tx, {"min_speed": speed, "max_speed": speed}
    station = _MODELS.AntennaArray(1, antennas, "single", "V", "omni", CARRIER)
    user, channels = _MODELS.AntennaArray(1, layers, "single", "V", "omni", CARRIER), []
    for _ in range(grid.num_tx):
        profile = random.choice("ABCD"), random.choice([30e-9, 100e-9, 300e-9]), CARRIER
        if kind == "cdl":
            rays = _MODELS.CDL(*profile, user, station, "uplink", **speeds)
        else:
            rays = _MODELS.TDL(*profile, num_rx_ant=antennas, num_tx_ant=layers, **speeds)
        if kind == "taps":
            first, last = phy.channel.time_lag_discrete_time_channel(grid.bandwidth)
            paths = rays(SLOTS, 14, 1 / grid.ofdm_symbol_duration)
            taps = phy.channel.cir_to_time_channel(grid.bandwidth, *paths, first, last, normalize=True)
            lags, bins = torch.arange(first, last + 1), torch.arange(grid.fft_size) - grid.fft_size // 2
            channels.append(taps @ torch.exp(-2j * torch.pi * lags[:, None] * bins / grid.fft_size))
        else:
            channels.append(phy.channel.GenerateOFDMChannel(rays, grid, normalize_channel=True)(SLOTS))
    return torch.cat(channels, 3), {"antenna_array": station, "carrier_frequency": CARRIER} if kind == "cdl" else {}


def _precoded(h, kind, generator):
    """By a unitary matrix for each bundle, or by the singular vectors that each subcarrier has in the first symbol."""
    if kind == "wideband":
        return h
    matrices = h[:, 0].permute(0, 2, 4, 5, 1, 3)  # [slots, users, symbols, subcarriers, antennas, layers]
    if kind == "singular":
        precoders = torch.linalg.svd(matrices[:, :, :1], full_matrices=False).Vh.mH
    else:
        size, (_, users, _, tones, _, layers) = int(kind.removeprefix("bundles")), matrices.shape
        draws = torch.randn(SLOTS, users, 1, tones, layers, layers, dtype=h.dtype, generator=generator)
        left, _, right = torch.linalg.svd(draws)
        precoders = (left @ right)[:, :, :, torch.arange(tones) // size]
    return (matrices @ precoders).permute(0, 4, 1, 5, 2, 3)[:, None]


def _points(data, generator):
    if data.startswith("qam"):
        return phy.mapping.Constellation("qam", int(data[3:]).bit_length() - 1)()
    if data.startswith("psk"):
        return torch.exp(2j * torch.pi * torch.arange(int(data[3:])) / int(data[3:]))
    if data == "gaussian":
        return torch.randn(10_000, dtype=torch.cfloat, generator=generator)
    return torch.tensor([(1 + 1j) / 2**0.5 if data == "constant" else 0j])
