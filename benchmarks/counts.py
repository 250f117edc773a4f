"""How often find_paths counts separate sources rightly, and how often its 95% intervals hold the truth."""

import numpy as np

import unfolded_sbl as usbl

from .measuring import main, table

SNAPSHOTS = 50


def measure(antennas: int, sources: int, trials: int, random: np.random.Generator, snr_db: float, wrong: bool) -> str:
    """Each source lies in a sector of its own. A `wrong` array has new errors of 0.5 dB and 3° in each trial."""
    sines = np.array([-0.55, 0, 0.55])[:sources] + random.uniform(-0.15, 0.15, (trials, sources))
    signals, noise = (random.normal(size=(trials, rows, SNAPSHOTS, 2)) @ [1, 1j] for rows in (sources, antennas))
    gains = np.exp(random.normal(size=(trials, antennas, 1, 2)) @ [0.5 * np.log(10) / 20, 1j * np.radians(3)] * wrong)
    y = gains * np.exp(-1j * np.pi * np.arange(antennas)[:, None] * sines[:, None]) @ signals
    y = y + 10 ** (-snr_db / 20) * noise
    paths = usbl.find_paths(usbl.Measurement(y, None, usbl.arrays.ula(antennas)))
    right = (paths.count == sources).numpy()
    if sources == 0:
        return f"{right.mean():.1%}"
    found, order = paths.directions[right, :sources, 0].sort(1)
    errors = paths.errors["directions"][right, :sources, 0].gather(1, order)
    return f"{right.mean():.1%}, {np.mean(abs(found.numpy() - sines[right]) < 1.96 * errors.numpy()):.1%}"


def path_counts(trials: int, seed: int) -> str:
    """The table of docs/paths.md."""
    random = np.random.default_rng(seed)
    cases = {
        "12 antennas, 0 dB": (12, 0, False),
        "16 antennas, 0 dB": (16, 0, False),
        "6 antennas, 20 dB, slightly wrong": (6, 20, True),
        "12 antennas, 20 dB, slightly wrong": (12, 20, True),
        "12 antennas, 40 dB, slightly wrong": (12, 40, True),
    }
    rows = [
        [label, *(measure(antennas, sources, trials, random, *more) for sources in range(4))]
        for label, (antennas, *more) in cases.items()
    ]
    return table(["sources", *map(str, range(4))], rows)


if __name__ == "__main__":
    main(path_counts, trials=500, seed=8)
