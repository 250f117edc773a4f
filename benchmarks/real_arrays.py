"""Calibration of simulated and measured arrays, scored on users that it did not see.

python -m benchmarks.real_arrays
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import unfolded_sbl as usbl
from unfolded_sbl._base.records import altered
from unfolded_sbl.arrays import Array
from unfolded_sbl.channels import Hardware

from .measuring import DATA, decibels, main, measure, table

CARRIER, SPACING = 3.5e9, 720e3
LINE, PANEL = usbl.arrays.ula(16, frequency=CARRIER), usbl.arrays.panel(6, 4, frequency=CARRIER)
Errors = tuple[np.ndarray, np.ndarray]  # offsets in wavelengths, and the matrix of gains and coupling


def normal(random: np.random.Generator, *shape: int) -> np.ndarray:
    return random.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def errors_of_mompnet(array: Array, random: np.random.Generator) -> Errors:
    """Those of nklaimi01/MOMPnet_VTCSpring2026, on a line."""
    count = array.antennas
    coupling = np.eye(count) + 0.3 * np.exp(-1j * np.pi / 6) * (np.eye(count, k=1) + np.eye(count, k=-1))
    gains = random.uniform(0.6, 1, count) * np.exp(0.5j * np.pi * random.uniform(-1, 1, count))
    return random.uniform(-0.24, 0.24, (count, 1)), coupling * gains


def errors_of(hardware: Hardware) -> Callable[[Array, np.random.Generator], Errors]:
    def draw(array: Array, random: np.random.Generator) -> Errors:
        own = replace(hardware, seed=int(random.integers(2**31)))
        return (own.placed(array).in_wavelengths() - array.in_wavelengths()).numpy(), own.mixing(array).numpy()

    return draw


@dataclass(frozen=True)
class Scene:
    """Ray-traced users of unit mean power. Without `pilots`, X = I; the SNR is that of an entry of y."""

    array: Array
    errors: Callable[[Array, np.random.Generator], Errors]
    captures: int
    snr_db: float
    tones: int = 32
    pilots: int | None = None
    users: int = 200
    rays: str = "munich/dense.npz"

    def draw(self, seed: int) -> tuple[usbl.Measurement, usbl.Measurement, usbl.Measurement]:
        """The captures, the other users, and those with the same pilots and noise on a perfect array."""
        random, count, antennas = np.random.default_rng(seed), self.captures + self.users, self.array.antennas
        with np.load(DATA / self.rays) as file:
            chosen = random.permutation(len(file["gain"]))[:count]
            gains, delays, zenith, azimuth = (
                file[key][chosen] for key in ("gain", "delay", "zenith_dep", "azimuth_dep")
            )
        delays = np.where(gains != 0, delays - np.where(gains != 0, delays, np.inf).min(1, keepdims=True), 0)
        directions = np.stack([np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1)[..., : self.array.dimensions]
        tones = (np.arange(self.tones) - (self.tones - 1) / 2) * SPACING
        X = None if self.pilots is None else normal(random, count, self.pilots, antennas) / antennas**0.5
        variance = 10 ** (-self.snr_db / 10)
        noise = variance**0.5 * normal(random, count, self.pilots or antennas, self.tones)

        def measured(offsets: np.ndarray | float, matrix: np.ndarray) -> usbl.Measurement:
            beams = np.exp(-2j * np.pi * directions @ (self.array.in_wavelengths().numpy() + offsets).T) @ matrix.T
            h = (gains[..., None] * beams).transpose(0, 2, 1) @ np.exp(-2j * np.pi * delays[..., None] * tones)
            h /= (abs(h) ** 2).mean((1, 2), keepdims=True) ** 0.5
            y = (h if X is None else X @ h) + noise
            return usbl.Measurement(y, X, self.array, h=h, subcarriers=tones, squint=False, noise_variance=variance)

        real = measured(*self.errors(self.array, random))
        return real[: self.captures], real[self.captures :], measured(0, np.eye(antennas))[self.captures :]


def level(test: usbl.Measurement, site: usbl.Site | None = None) -> float:
    with warnings.catch_warnings(action="ignore"):
        return decibels(usbl.load_estimator("learned_prior", site=site)(test).channel, test)


COUPLED = errors_of(Hardware(gain_db=1, phase_deg=30, position=0.05, coupling=0.2))
SCENES = {
    "line of 16, X = I, 32 tones, 5 dB": Scene(LINE, errors_of_mompnet, 200, 5),
    "6 × 4 panel, X = I, 32 tones, 10 dB": Scene(PANEL, COUPLED, 300, 10, users=100),
    "line of 16, 8 pilots, one tone, 5 dB": Scene(LINE, errors_of_mompnet, 1000, 5, 1, 8, 1000),
    "the same at 20 dB": Scene(LINE, errors_of_mompnet, 1000, 20, 1, 8, 1000),
    "6 × 4 panel, 12 pilots, one tone, 20 dB": Scene(PANEL, COUPLED, 1000, 20, 1, 12, 1000),
}


def _levels(captures: usbl.Measurement, test: usbl.Measurement, ideal: usbl.Measurement) -> list[float]:
    """The errors are judged without the site's paths, which the perfect array lacks too."""
    site = usbl.calibrate(captures).site
    return [level(test), level(test, altered(site, paths=None)), level(ideal), level(test, site)]


def learned_arrays(seed: int, draws: int) -> str:
    rows = []
    for label, scene in SCENES.items():
        levels = np.array([_levels(*scene.draw(own)) for own in range(seed, seed + draws)])
        *means, whole = (f"{mean:.1f}" for mean in levels.mean(0))
        rows.append([label, scene.captures, *means, f"{(levels[:, 1] - levels[:, 2]).max():.2f}", whole])
    header = [
        "NMSE in dB",
        "captures",
        "no site",
        "the site's errors",
        "perfect array",
        "largest gap",
        "the whole site",
    ]
    return table(header, rows)


def random_scene(random: np.random.Generator) -> Scene:
    """Each kind of error is absent, slight or large."""

    def one_of(*values: Any) -> Any:
        return values[random.integers(len(values))]

    count, shapes = int(random.integers(6, 25)), usbl.arrays
    array = one_of(
        shapes.ula(count, one_of(0.4, 0.5, 0.7), CARRIER),
        shapes.panel(max(2, count // 4), one_of(2, 4), frequency=CARRIER),
        shapes.circular(count, frequency=CARRIER),
        shapes.scattered(count, frequency=CARRIER, seed=int(random.integers(100))),
    )
    hardware = Hardware(one_of(0, 0.3, 2), one_of(0, 2, 30, 180), one_of(0, 0.01, 0.1), one_of(0, 0.03, 0.3))
    tones, pilots = one_of(1, 8, 16), one_of(None, array.antennas // 2)
    rays = one_of("munich/dense.npz", "street/rays.npz")
    return Scene(
        array, errors_of(hardware), one_of(50, 100, 300), one_of(0, 10, 20), tones, pilots, 400 // tones + 75, rays
    )


def random_arrays(seed: int, arrays: int) -> str:
    changes = []
    for own in range(seed, seed + arrays):
        captures, test, _ = random_scene(np.random.default_rng([own, 1])).draw(own)
        changes.append(level(test, usbl.calibrate(captures).site) - level(test))
    cells = (f"{change:+.2f}" for change in np.percentile(changes, [100, 50, 0]))
    return table(["change of the NMSE in dB", "worst", "median", "best"], [[f"{arrays} random arrays", *cells]])


def calibration_cost(seed: int) -> str:
    rows = []
    for count in (300, 1200):
        captures, start = Scene(PANEL, COUPLED, count, 10, users=1).draw(seed)[0], time.process_time()
        cost = measure(lambda captures=captures: usbl.calibrate(captures))
        rows.append([count, f"{time.process_time() - start:.0f}", cost.memory])
    return table(["captures of 24 antennas and 32 tones", "CPU seconds", "MB"], rows)


def leuven(name: str, seed: int) -> tuple[usbl.Measurement, usbl.Measurement]:
    """Each step of its one user gives four channels, on every fourth tone. The later half passes 16 pilots at 10 dB."""
    random, file = np.random.default_rng(seed), np.load(DATA / "leuven" / f"{name}.npz")
    options = {"positions": file["positions"], "frequency": file["frequency"], "subcarriers": file["subcarriers"][::4]}
    known, h = (np.concatenate([half[..., first::4] for first in range(4)]) for half in np.array_split(file["h"], 2))
    X = normal(random, len(h), 16, h.shape[1]) / h.shape[1] ** 0.5
    y = X @ h + 0.1**0.5 * normal(random, len(h), 16, h.shape[2])
    return usbl.Measurement(known, **options), usbl.Measurement(y, X, h=h, noise_variance=0.1, **options)


def measured_arrays(seed: int) -> str:
    sets = {"Talon router": tuple(usbl.read_measurement(DATA / "talon" / f"{own}.npz") for own in ("captures", "test"))}
    sets |= {"Leuven, line of 64": leuven("ula", seed), "Leuven, panel of 64": leuven("ura", seed)}
    rows = []
    for label, (captures, test) in sets.items():
        found = usbl.calibrate(captures)
        rows.append([label, len(captures), f"{level(test):.1f}", f"{level(test, found.site):.1f}", len(found.warnings)])
    return table(["NMSE in dB", "captures", "no site", "with the site", "warnings"], rows)


if __name__ == "__main__":
    main(learned_arrays, random_arrays, calibration_cost, measured_arrays, seed=1000, draws=3, arrays=20)
