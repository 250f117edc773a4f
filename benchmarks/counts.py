"""How often find_paths counts separate sources rightly, and how often its 95% intervals hold the truth."""

import argparse

import numpy as np

import unfolded_sbl as usbl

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


def main() -> None:
    """Print the table of docs/paths.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--seed", type=int, default=7)
    flags = parser.parse_args()
    random = np.random.default_rng(flags.seed)
    for antennas in (12, 16):
        cells = (measure(antennas, sources, flags.trials, random) for sources in range(4))
        print(f"| {antennas} antennas | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
