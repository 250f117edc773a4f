"""How often find_paths counts separate sources rightly, and how often its 95% intervals hold the truth."""

import numpy as np

import unfolded_sbl as usbl

from .measuring import main, table

SNAPSHOTS = 50


def measure(antennas: int, sources: int, trials: int, random: np.random.Generator) -> str:
    """Each source is as strong as the noise, and lies in a sector of its own."""
    sines = np.array([-0.55, 0, 0.55])[:sources] + random.uniform(-0.15, 0.15, (trials, sources))
    signals, noise = (random.normal(size=(trials, rows, SNAPSHOTS, 2)) @ [1, 1j] for rows in (sources, antennas))
    y = np.exp(-1j * np.pi * np.arange(antennas)[:, None] * sines[:, None]) @ signals + noise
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
    rows = [[f"{n} antennas", *(measure(n, sources, trials, random) for sources in range(4))] for n in (12, 16)]
    return table(["sources", *map(str, range(4))], rows)


if __name__ == "__main__":
    main(path_counts, trials=500, seed=7)
