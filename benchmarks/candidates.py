"""What the driver is worth: an interferer as strong as the signal, and a sliding window that continues from the last.

python -m benchmarks.candidates --seed 27
"""

import itertools

import numpy as np
import torch

import unfolded_sbl as usbl
from unfolded_sbl.channels import Clustered, Motion, Ofdm, simulate

from .measuring import main, table

_CHANNELS, _TONES, _NOISE = 40, 128, 1e-3
_WINDOW, _SLIDES = 16, 4


def interferers(seed: int) -> str:
    """One to three paths at 30 dB. Half of the channels state the thermal noise."""
    random, model, rows = np.random.default_rng(seed), usbl.load_estimator("learned_prior"), []

    def normal(*shape: int) -> np.ndarray:
        return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5

    for antennas, kind in itertools.product((4, 8, 16), ("a random vector", "a plane wave from anywhere")):
        sines = random.uniform(-0.9, 0.9, (_CHANNELS, 4, 1))
        waves = np.exp(-1j * np.pi * sines * np.arange(antennas))
        gains = normal(_CHANNELS, 3) * (np.arange(3) < random.integers(1, 4, (_CHANNELS, 1)))
        tones = np.exp(-2j * np.pi * random.uniform(0, 0.25, (_CHANNELS, 3, 1)) * np.arange(_TONES))
        h = np.einsum("bp,bpn,bpk->bnk", gains / np.linalg.norm(gains, axis=1, keepdims=True), waves[:, :3], tones)
        direction = normal(_CHANNELS, antennas) if kind == "a random vector" else waves[:, 3]
        y = h + _NOISE**0.5 * normal(*h.shape) + direction[..., None] * normal(_CHANNELS, 1, _TONES)
        stated = _NOISE * (np.arange(_CHANNELS) % 2)
        array = usbl.arrays.ula(antennas)
        estimate = model(usbl.Measurement(y, None, array, subcarriers=120e3, squint=False, noise_variance=stated))
        errors = 10 * usbl.nmse(estimate.channel, h).log10()
        rows.append([antennas, kind, f"{errors.median():.0f}", int((errors > -30).sum()), int(estimate.fits.max())])
    return table(
        ["antennas", "the interferer is", "median NMSE (dB)", f"of {_CHANNELS} above −30 dB", "most fits"], rows
    )


def sliding(seed: int) -> str:
    """16 channels at 8 antennas and 24 subcarriers, at 60 km/h. The window of 16 soundings moves on by one, 4 times."""
    rows = []
    for name, (rays, snr_db) in itertools.product(("offgrid", "learned_prior"), ((1, 10), (6, 0), (6, 20))):
        link = {"ofdm": Ofdm(24, 180e3), "motion": Motion(_WINDOW + _SLIDES, speed_kmh=60), "snr_reference": "entry"}
        source, generator = Clustered(4, rays), torch.Generator().manual_seed(seed)
        whole = simulate(usbl.arrays.ula(8), source, 16, 8, snr_db, generator, pilot_kind="identity", **link)
        parts = (slice(start, start + _WINDOW) for start in range(_SLIDES + 1))
        windows = [
            whole.changed(y=whole.y[:, :, part], h=whole.h[:, :, part], times=whole.times[part]) for part in parts
        ]
        model = usbl.load_estimator(name)
        cold = [model(window) for window in windows]
        warm = cold[:1]
        for window in windows[1:]:
            warm.append(model(window, start=warm[-1]))
        cells = []
        for estimates in (cold, warm):
            errors = [usbl.nmse(one.channel, window.h) for one, window in zip(estimates[1:], windows[1:], strict=True)]
            layers = torch.cat([one.layers for one in estimates[1:]]).float().mean()
            cells += [f"{10 * torch.cat(errors).mean().log10():.2f}", f"{layers:.1f}"]
        rows.append([f"`{name}`", 4 * rays, snr_db, *cells])
    return table(["", "rays", "SNR (dB)", "NMSE (dB)", "layers", "NMSE with `start`", "layers with `start`"], rows)


if __name__ == "__main__":
    with torch.no_grad():
        main(interferers, sliding, seed=0)
