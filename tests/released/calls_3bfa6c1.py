"""Calls that release 3bfa6c1 takes. Both it and today's tree run them."""

import torch

import unfolded_sbl as usbl


def results(weights):
    for label, array in (("line", usbl.arrays.ula(32)), ("panel", usbl.arrays.panel(6, 4))):
        options = {"uplink": usbl.channels.Uplink(), "observations": 1 + (label == "panel")}
        source, generator = usbl.channels.Clustered(2, 2), torch.Generator().manual_seed(0)
        measurement = usbl.channels.simulate(array, source, 2, 16, 10, generator, **options)
        models = [(f"{weights}/{name}.pt", {}) for name in ("learned_step", "learned_prior", "learned_prior_uplink")]
        models += [(name, {"layers": 20, "readout": "mean"}) for name in ("sbl", "offgrid", "offgrid_uplink")]
        for model, options in [*models, ("ls", {}), ("overcomplete_l1", {}), ("oracle", {})]:
            estimator = usbl.load_estimator(model, dtype=torch.complex128, **options)
            yield f"{label}, {model}", estimator(measurement).channel
