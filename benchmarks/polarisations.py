"""What it buys that two polarisations share their paths: python -m benchmarks.polarisations."""

import torch

import unfolded_sbl as usbl
from unfolded_sbl.channels import Clustered, UrbanMacro, simulate
from unfolded_sbl.channels.source import complex_normal, seeded

from .measuring import decibels, main, table

SINGLE, DUAL, TRIALS = usbl.arrays.panel(8, 4), usbl.arrays.panel(8, 4, polarisations=2), 300


def compare(model: torch.nn.Module, batch: usbl.Measurement, generator: torch.Generator) -> list[float]:
    """NMSE in dB. Sounded in turn, each polarisation has half of the pilots and all of their power."""
    first, second = (part.chunk(2, dim=2)[index] * 2**0.5 for index, part in enumerate(batch.X.chunk(2, dim=1)))
    X = torch.stack([torch.block_diag(*pair) for pair in zip(first, second, strict=True)])
    y = (X @ batch.h[..., None])[..., 0] + complex_normal(batch.y.shape, generator) * batch.noise_variance[0].sqrt()
    halves = [model(usbl.Measurement(*own, SINGLE)).channel for own in zip(y.chunk(2, 1), (first, second), strict=True)]
    channels = torch.cat(halves, dim=1), model(usbl.Measurement(y, X, DUAL)).channel, model(batch).channel
    return [decibels(channel, batch) for channel in channels]


def polarisations(seed: int) -> str:
    model, rows = usbl.load_estimator("learned_prior"), []
    for label, source in (("clustered", Clustered()), ("UMa", UrbanMacro())):
        for pilots, snr_db in ((24, 10), (24, 20), (40, 10), (40, 20)):
            generator = seeded(seed, "polarisations")
            batch = simulate(DUAL, source, TRIALS, pilots, snr_db, generator, snr_reference="entry")
            apart, *together = compare(model, batch, generator)
            rows.append([label, pilots, snr_db, f"{apart:.1f}", *(f"{apart - level:.1f}" for level in together)])
    header = ["NMSE of separate estimates (dB)", "gain of a joint estimate", "gain with joint pilots too"]
    return table(["channels", "T", "SNR (dB)", *header], rows)


if __name__ == "__main__":
    main(polarisations, seed=0)
