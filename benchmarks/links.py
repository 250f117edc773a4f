"""Both ends, motion and the near field of a panel: accuracy, and the time and memory of a large case.

python -m benchmarks.links --rays FILE
"""

from functools import partial

import torch

import unfolded_sbl as usbl
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.channels import Motion, Ofdm, RayTable, SphericalWaves, simulate
from unfolded_sbl.channels.source import seeded

from .measuring import DEVICE, RAYS, decibels, load, main, measure, table, warm_up

MODELS = ("offgrid", "learned_prior")


def large_link(rays: str, seed: int) -> str:
    """An 8 × 8 panel with every antenna sounded, and a user with 4. More samples fill the same band or span."""
    source, array, rows = RayTable(rays, split=None), panel(8, 8, frequency=3.5e9), []
    for tones, soundings in ((1, 1), (10, 1), (1, 10)):
        options = {"ofdm": Ofdm(273 * tones, 360e3 / tones), "motion": Motion(8 * soundings, 5e-4 / soundings, 60)}
        options |= {"user_array": ula(4), "pilot_kind": "identity", "snr_reference": "entry"}
        costs = {name: [] for name in MODELS}
        for index in range(2):
            level = -10 if tones * soundings == 1 else -20
            one = simulate(array, source, 1, 64, level, seeded(seed, "bench", index), **options).to(DEVICE)
            for name in MODELS:
                warm_up(call := partial(load(name), one))
                cost = measure(call)
                costs[name].append((cost.seconds, cost.megabytes or 0, usbl.nmse(cost.result.channel, one.h).item()))
        cells = [torch.tensor(own).T for own in costs.values()]
        cells = [f"{s.mean():.1f} s, {mb.max():.0f} MB, {10 * e.mean().log10():.1f} dB" for s, mb, e in cells]
        rows.append([f"{273 * tones:,}", 8 * soundings, level, *cells])
    return table(["tones", "soundings", "SNR (dB)", *(f"`{name}`" for name in MODELS)], rows)


def near_panel(seed: int) -> str:
    """Four spherical waves from 0.3 m at a 32 × 32 panel at 100 GHz, under 256 beams at 10 dB."""
    array, source = panel(32, 32, frequency=100e9), SphericalWaves(4, 0.3, min_distance=0.2)
    near = simulate(array, source, 16, 256, 10, seeded(seed, "bench"), snr_reference="entry")
    far = usbl.Measurement(near.y, near.X, array)
    cases = [(name, near) for name in (*MODELS, "oracle")] + [("learned_prior", far)]
    levels = [f"{decibels(usbl.load_estimator(name)(own).channel, near):.1f}" for name, own in cases]
    return table([*(f"`{name}`" for name, _ in cases[:-1]), "`learned_prior`, assuming the far field"], [levels])


if __name__ == "__main__":
    main(large_link, near_panel, rays=RAYS, seed=12)
