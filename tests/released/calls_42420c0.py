"""Calls that release 42420c0 takes. Both it and today's tree run them."""

import numpy as np
import torch

import unfolded_sbl as usbl
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.channels import Clustered, Motion, Ofdm, SphericalWaves, Uplink, simulate

FAR, NEAR = Clustered(2, 1, max_delay=4e-7), SphericalWaves(2, 0.3, 40, min_distance=0.2)
AHEAD = Motion(6, 1e-3, 40, [1e-3])
CASES = {
    "line": (ula(24), 18, FAR, {}),
    "both ends": (ula(8), 6, FAR, {"user_array": ula(4), "user_beams": 3}),
    "ahead": (ula(6), 6, FAR, {"motion": AHEAD, "ofdm": Ofdm(8, 1e5), "blind": False}),
    "no geometry": (ula(4), 4, FAR, {"known_geometry": False, "ofdm": Ofdm(32, 1e5, 2), "pilot_kind": "identity"}),
    "near panel": (panel(5, 4, frequency=1e10), 18, NEAR, {}),
}
FIELDS = ("channel", "directions", "user_directions", "delays", "dopplers", "gains", "noise_variance", "error_variance")
LINK_ERRORS = 0.01867, 0.000806  # what `link_errors` gives in that release, with the Sionna of constraints.txt


def fields(label, estimate):
    for name in FIELDS:
        is_corrected = name == "error_variance" and label.startswith("ahead")  # it was too low beyond the soundings
        if (values := getattr(estimate, name)) is not None and not is_corrected:
            yield f"{label}: {name}", values


def usual_delays(offsets):
    """The default range. That release moved it by a rule of its own unless it was stated."""
    period = 1 / float(offsets[1] - offsets[0])
    return -0.1 * period, 0.9 * period


def captures():
    """Raw estimates that break the model, each in its own way."""
    random = np.random.default_rng(0)
    noise, diffuse = random.normal(size=(2, 1, 12, 24, 2)) @ [1, 1j]
    wave = np.exp(-1j * np.arange(12))[None, :, None] * np.exp(-0.4j * np.arange(24))
    uncalibrated = wave * np.exp(2j * np.pi * random.uniform(size=(12, 1)))
    early = wave * np.exp(1.2j * np.arange(24))
    band = {"delay_range": usual_delays([0, 1e5])}
    for label, h in (("uncalibrated", uncalibrated), ("early", early), ("diffuse", wave + 0.3 * diffuse)):
        yield label, usbl.Measurement(h + 0.05 * noise, None, ula(12), subcarriers=1e5, noise_variance=0.005, **band)


def results(weights):
    def load(model, **options):
        return usbl.load_estimator(model, dtype=torch.complex128, **options)

    for index, (label, (array, pilots, source, options)) in enumerate(CASES.items()):
        measurement = simulate(
            array, source, 2, pilots, 5, torch.Generator().manual_seed(0), uplink=Uplink(), **options
        )
        if measurement.wideband:
            measurement.delay_range = usual_delays(measurement.subcarriers)
        learned, classical = ("", "_uplink") if index % 2 else ("_uplink", "")
        yield from fields(f"{label}, learned", load(f"{weights}/learned_prior{learned}.pt")(measurement))
        yield from fields(f"{label}, classical", load(f"offgrid{classical}")(measurement))
        if label == "line":
            yield from fields(f"{label}, paper", load("paper", layers=20)(measurement))
            yield "strongest paths", load("offgrid", layers=20)(measurement).paths(2).directions
    for label, measurement in captures():
        yield label, load(f"{weights}/learned_prior.pt", grid_points=6)(measurement).channel


def link_errors(weights):
    """Of the Sionna block, on two layers that share their resource elements. A later release may lower these."""
    from uplinks import link

    from unfolded_sbl.sionna import ChannelEstimator

    for additional in (0, 1):
        sender, _, y, no, h, _ = link([[0, 1]], 1, 1, additional, "A", False, 4)
        h_hat, _ = ChannelEstimator(sender.resource_grid, model=f"{weights}/learned_prior.pt")(y, no)
        yield float((h_hat - h).abs().square().mean())
