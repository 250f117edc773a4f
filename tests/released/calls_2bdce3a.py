"""Calls that release 2bdce3a takes. Both it and today's tree run them."""

import torch

import unfolded_sbl as usbl
from unfolded_sbl.arrays import panel, scattered, ula
from unfolded_sbl.channels import Clustered, Hardware, Ofdm, OnHardware, Uplink, simulate

FAR, NEAR = Clustered(2, 2, max_delay=4e-7), Clustered(2, 1, max_delay=4e-7, distance=(1, 3))
CASES = {
    "line": (ula(32), 16, FAR, {"pilot_kind": "selection"}),
    "scattered": (scattered(16), 12, FAR, {"observations": 2}),
    "polarised": (ula(12, polarisations=2), 16, FAR, {}),
    "near": (ula(32, frequency=1e10), 20, NEAR, {}),
    "comb": (ula(8, frequency=1e9), 4, FAR, {"ofdm": Ofdm(48, 5e5, comb=2)}),
    "varied": (panel(3, 4, polarisations=2), 3, FAR, {"ofdm": Ofdm(16, 1e6, vary_pilots=True)}),
    "near and wide": (ula(24, frequency=1e10), 8, NEAR, {"ofdm": Ofdm(6, 1e6, squint=False)}),
}
FIELDS = ("channel", "directions", "gains", "delays", "distances", "noise_variance", "expected_nmse", "error_variance")
LINK_ERRORS = 0.00337, 0.00390  # what `link_errors` gives in that release, with the Sionna of constraints.txt


def fields(label, estimate):
    for name in FIELDS:
        if (values := vars(estimate)[name]) is not None:
            yield f"{label}: {name}", values.reciprocal() if name == "distances" else values


def results(weights):
    def load(model, **options):
        return usbl.load_estimator(model, dtype=torch.complex128, **options)

    for index, (label, (array, pilots, source, options)) in enumerate(CASES.items()):
        generator, ofdm = torch.Generator().manual_seed(0), options.get("ofdm")
        measurement = simulate(array, source, 2, pilots, 5, generator, uplink=Uplink(), **options)
        learned, classical = ("", "_uplink")[:: (-1) ** index]  # they take turns with the uplink
        models = {
            "learned": load(f"{weights}/learned_prior{learned}.pt"),
            "classical": load(f"offgrid{classical}", layers=6),
        }
        models |= {name: load(name) for name in ("ls", "nomp", "oracle")}
        training = simulate(array, source, 20, 1, 0, generator, ofdm=ofdm).h
        models["lmmse"] = load("lmmse").fit(training, array, ofdm and ofdm.offsets)
        for name, model in models.items():
            yield from fields(f"{label}, {name}", model(measurement))

    array, model = panel(3, 3), load(f"{weights}/learned_prior.pt", layers=3)
    source = OnHardware(Clustered(2, 1), Hardware(gain_db=1, phase_deg=30))
    captures = simulate(array, source, 20, 8, 10, torch.Generator().manual_seed(0))
    site = usbl.calibrate(captures, model).site
    yield "calibrated gains", site.gains
    site = usbl.Site(site.gains, array, site.covariance, weight=0.3)
    yield from fields("on a site", load(f"{weights}/learned_prior.pt", site=site)(captures[:2]))
    yield "check", torch.tensor([usbl.check_fit(model, captures[:2]).error])


def link_errors(weights):
    """Of the Sionna block. A later release may lower these."""
    from sionna import phy

    from unfolded_sbl.sionna import ChannelEstimator

    phy.config.seed, models, no = 1, phy.channel.tr38901, torch.tensor(0.1)
    grid = phy.ofdm.ResourceGrid(14, 48, 30e3, 2, 1, 6, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11])
    array, user = (models.AntennaArray(*size, "single", "V", "omni", 3.5e9) for size in ((2, 4), (1, 1)))
    cell = models.UMi(3.5e9, "low", user, array, "uplink", False, False)
    cell.set_topology(*phy.channel.gen_single_sector_topology(3, 2, "umi"))
    x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.QAMSource(2)([3, 2, 1, grid.num_data_symbols]))
    y, h = phy.channel.OFDMChannel(cell, grid, normalize_channel=True, return_channel=True)(x, no)
    for model in (f"{weights}/learned_prior.pt", "offgrid"):
        yield float((ChannelEstimator(grid, array, 3.5e9, model)(y, no)[0] - h).abs().square().mean())
