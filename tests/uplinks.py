"""5G NR uplinks in Sionna, for the tests and the benchmarks."""

import torch
from sionna import phy


def drawn(random):
    """Any DMRS for up to four layers in all, as arguments of `link`."""
    kind, length, layers = random.choice([1, 2]), random.choice([1, 2]), random.randint(1, 4)
    users = random.randint(1, min(2, 4 // layers))
    ports = random.sample(range((2 + 2 * kind) * length), users * layers)
    return {
        "ports": [sorted(ports[user * layers : (user + 1) * layers]) for user in range(users)],
        "kind": kind,
        "length": length,
        "additional": random.randint(0, 3 if length == 1 else 1),
        "mapping": random.choice("AB"),
        "precoded": layers == 3 or random.choice([False, True]),
        "blocks": random.choice([24, 1, 6]),
    }


def transmitter(ports, kind, length, additional, mapping, precoded, blocks):
    """A PUSCH transmitter, and the first user's configuration."""
    layers, configs = len(ports[0]), []
    antennas = 4 if layers > 2 else 2 if precoded else layers
    for own in ports:
        dmrs = phy.nr.PUSCHDMRSConfig(config_type=kind, length=length, num_cdm_groups_without_data=kind + 1)
        dmrs.additional_position, dmrs.dmrs_port_set = additional, own
        options = {"num_antenna_ports": antennas, "num_layers": layers, "mapping_type": mapping}
        options |= {"precoding": "codebook", "tpmi": 2} if precoded else {}
        configs.append(
            phy.nr.PUSCHConfig(phy.nr.CarrierConfig(n_size_grid=blocks, subcarrier_spacing=30), dmrs, **options)
        )
    return phy.nr.PUSCHTransmitter(configs), configs[0]


def link(ports, kind, length, additional, mapping, precoded, blocks, ebno_db=15, early=0.0, offset=0.0, seed=0):
    """The transmitter, Sionna's LS, y, no, h and the bits. The users are those of the neural receiver's link."""
    phy.config.seed = seed
    sender, config = transmitter(ports, kind, length, additional, mapping, precoded, blocks)
    grid, (x, bits) = sender.resource_grid, sender(2)
    lines = [
        phy.channel.tr38901.TDL(
            name, spread, 2.14e9, max_speed=speed, num_rx_ant=4, num_tx_ant=config.num_antenna_ports
        )
        for name, spread, speed in [("B100", 1e-7, 56.0), ("C300", 3e-7, 14.0)][: len(ports)]
    ]
    h = torch.cat([phy.channel.GenerateOFDMChannel(line, grid)(2) for line in lines], 3)
    cycles = early * 30e3 * torch.arange(grid.fft_size) + offset * grid.ofdm_symbol_duration * torch.arange(14)[:, None]
    h, no = h * torch.exp(2j * torch.pi * cycles), phy.utils.ebnodb2no(ebno_db, 4, 0.54, grid)
    y = phy.channel.ApplyOFDMChannel()(x, h, no)
    if precoded:
        h = (h.movedim(4, -1) @ torch.as_tensor(config.precoding_matrix).to(h)).movedim(-1, 4)
    return sender, phy.nr.PUSCHLSChannelEstimator(grid, length, additional, kind + 1, "lin"), y, no, h, bits


def level(values):
    return float(10 * values.abs().square().mean().log10())


def time_domain_link(blocks, kind, no, seed=0):
    """The grid, Sionna's LS, y, no and h of two layers on TDL-C, through the taps of the time-domain channel."""
    phy.config.seed, no = seed, torch.tensor(no)
    carrier = phy.nr.CarrierConfig(n_size_grid=blocks, subcarrier_spacing=30)
    dmrs = phy.nr.PUSCHDMRSConfig(config_type=kind, additional_position=1)
    sender = phy.nr.PUSCHTransmitter(phy.nr.PUSCHConfig(carrier, dmrs, num_layers=2, num_antenna_ports=2))
    grid, rays = sender.resource_grid, phy.channel.tr38901.TDL("C", 1e-7, 3.5e9, num_rx_ant=4, num_tx_ant=2)(2, 1, 1.0)
    first, last = phy.channel.time_lag_discrete_time_channel(grid.bandwidth)
    taps = phy.channel.cir_to_time_channel(grid.bandwidth, *rays, first, last, normalize=True)
    h = phy.channel.time_to_ofdm_channel(taps.expand(*taps.shape[:5], grid.num_time_samples, -1), grid, first)
    y = phy.channel.ApplyOFDMChannel()(sender(2)[0], h, no)
    return grid, phy.nr.PUSCHLSChannelEstimator(grid, 1, 1, 2, "lin"), y, no, h
