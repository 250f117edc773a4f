"""Random scenes as users meet them, in NumPy alone: rich channels, real arrays, few pilots and loud noise.

Each entry of a channel has unit power, and each row of X unit norm.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

_CARRIER = 2.6e9
_WAVELENGTH = 299_792_458 / _CARRIER
_SPACING, _INTERVAL = 90e3, 1e-3
_USERS = 2


@dataclass(frozen=True)
class Scene:
    """The arguments of a `Measurement`, the truth, and what a Wiener filter of each entry alone makes of y."""

    kinds: dict[str, Any]
    arguments: dict[str, Any]
    h: np.ndarray
    wiener: np.ndarray

    @property
    def shows_its_noise(self) -> bool:
        """Whether the variance is stated, or subcarriers or spare pilots show it."""
        kinds = self.kinds
        return kinds["stated"] is not None or kinds["tones"] > 1 or kinds["pilots"] > kinds["antennas"]


def _gaussian(random: np.random.Generator, *shape: int) -> np.ndarray:
    return np.sqrt(random.exponential(size=shape)) * np.exp(2j * np.pi * random.random(shape))


def _kinds(random: np.random.Generator) -> dict[str, Any]:
    def one_of(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    tones, soundings = one_of(1, 1, 1, 16, 36, 60), one_of(1, 1, 1, 1, 6, 12)
    tones = min(tones, 16) if soundings > 1 else tones
    antennas = one_of(4, 6, 8, 12, 16) if tones * soundings > 1 else one_of(4, 8, 16, 24, 48, 64)
    beams = one_of("none", "none", "gaussian", "phases", "fourier", "switched")
    share = 1 if beams == "none" else one_of(1 / 4, 1 / 2, 3 / 4, 1, *[1.5] * (beams in ("gaussian", "phases")))
    return {
        "channel": one_of("paths", "paths", "clusters", "clusters", "rich", "rich", "sight", "sight", "white"),
        "array": one_of("line", "line", "panel", "ring"),
        "flawed": one_of(False, False, True),
        "antennas": antennas,
        "beams": beams,
        "pilots": max(1, round(share * antennas)),
        "snapshots": one_of(1, 1, 3, 30) if tones * soundings == 1 else 1,
        "soundings": soundings,
        "tones": tones,
        "ahead": soundings > 1 and one_of(False, True),
        "snr_db": round(random.triangular(-15, 10, 60)),
        "stated": one_of(None, None, None, 1, 1, 1, 1, 0.5, 2),  # times the true variance
        "noise": one_of(*["white"] * 5, "uneven", "impulses", *["tone", "interferer"] * (tones > 1)),
    }


def _places(shape: str, count: int) -> np.ndarray:
    """[N, 2], in wavelengths."""
    steps = np.arange(count)
    if shape == "ring":
        return np.stack([np.cos(2 * np.pi * steps / count), np.sin(2 * np.pi * steps / count)], 1) * count / (4 * np.pi)
    rows = 1 if shape == "line" else 2 if count < 12 else 4
    return np.stack([steps // rows, steps % rows], 1) / 2


def _pilots(random: np.random.Generator, beams: str, rows: int, antennas: int) -> np.ndarray:
    if beams in ("gaussian", "phases"):
        X = _gaussian(random, rows, antennas)
        X = X / abs(X) if beams == "phases" else X
    else:
        X = np.fft.fft(np.eye(antennas)) if beams == "fourier" else np.eye(antennas)
        X = X[np.sort(random.choice(antennas, rows, replace=False))]
    return X / np.linalg.norm(X, axis=1, keepdims=True)


def _channel(random: np.random.Generator, kinds: dict, places: np.ndarray, times: np.ndarray, tones: np.ndarray) -> Any:
    """[N, M, times, K]."""
    kind = kinds["channel"]
    centres, rays = {"paths": (random.integers(1, 6), 1), "clusters": (random.integers(1, 6), 12)}.get(kind, (80, 1))
    azimuth, elevation, lateness, heading = np.repeat(random.uniform(-1, 1, (4, centres)), rays, 1) + (
        rays > 1
    ) * 0.05 * random.normal(size=(4, centres * rays))
    delays = abs(lateness) * random.choice([0.2e-6, 1e-6, 3e-6])
    gains = _gaussian(random, kinds["snapshots"], len(delays)) * np.exp(-abs(lateness))
    if kind == "sight":
        gains[:, 0], delays[0] = (
            np.linalg.norm(gains, axis=1) * random.uniform(1, 4) * gains[:, 0] / abs(gains[:, 0]),
            0,
        )
    cosines = np.stack([np.sin(1.1 * azimuth) * np.cos(0.4 * elevation), np.sin(0.4 * elevation)])
    cycles = ((places - places.mean(0)) @ cosines)[:, None] * (1 + tones[:, None] / _CARRIER) + tones[:, None] * delays
    waves = np.exp(-2j * np.pi * cycles) * (_gaussian(random, len(places), 1, len(delays)) if kind == "white" else 1)
    turns = np.exp(2j * np.pi * times[:, None] * random.choice([15, 80, 250]) * np.cos(np.pi * heading))
    return np.einsum("nkp,mp,sp->nmsk", waves, gains, turns, optimize=True)


def _noise(random: np.random.Generator, kind: str, shape: tuple[int, ...], wave: np.ndarray) -> np.ndarray:
    """[B, T, M, S, K], with a thermal part of unit variance."""
    noise, louder = _gaussian(random, *shape), 10 ** random.uniform(0.5, 1.5)
    if kind == "uneven":
        return noise * random.uniform(0.6, 1.35, (shape[1], 1, 1, 1))
    if kind == "impulses":
        return noise * np.where(random.random(shape) < 0.02, louder, 1)
    if kind == "tone":
        return noise * np.where(np.arange(shape[-1]) == random.integers(shape[-1]), louder, 1)
    return noise + (kind == "interferer") * louder * wave[:, None, None, None] * _gaussian(
        random, shape[0], 1, *shape[2:]
    )


def drawn(seed: int, **fixed: Any) -> Scene:
    """The scene of this `seed`, with any of its kinds `fixed`."""
    random = np.random.default_rng([seed, 2018])
    kinds = _kinds(random) | fixed
    antennas, soundings = kinds["antennas"], kinds["soundings"]
    drawing, tones = _places(kinds["array"], antennas), (np.arange(kinds["tones"]) - kinds["tones"] // 2) * _SPACING
    times = np.arange(soundings + kinds["ahead"]) * _INTERVAL
    places = drawing + kinds["flawed"] * 0.01 * random.normal(size=drawing.shape)
    gains = np.exp(kinds["flawed"] * 0.1 * _gaussian(random, antennas, 1, 1, 1))
    X = _pilots(random, kinds["beams"], kinds["pilots"], antennas)

    h = np.stack([gains * _channel(random, kinds, places, times, tones) for _ in range(_USERS)])
    h /= np.sqrt(np.mean(abs(h[:, :, :, :soundings]) ** 2, (1, 2, 3, 4), keepdims=True))
    clean, variance = np.einsum("tn,bnmsk->btmsk", X, h[:, :, :, :soundings]), 10 ** (-kinds["snr_db"] / 10)
    wave = X @ np.exp(-2j * np.pi * places @ random.uniform(-0.6, 0.6, 2))
    noise = variance**0.5 * _noise(random, kinds["noise"], clean.shape, wave)
    y = clean + noise
    wiener = np.einsum(
        "tn,btmsk->bnmsk", np.linalg.solve(X @ X.conj().T + np.mean(abs(noise) ** 2) * np.eye(len(X)), X).conj(), y
    )
    if kinds["ahead"]:
        h, wiener = h[:, :, :, -1:], wiener[:, :, :, -1:]

    arguments = {
        "positions": drawing * _WAVELENGTH,
        "frequency": _CARRIER,
        "X": None if kinds["beams"] == "none" else X,
    }
    arguments["noise_variance"] = kinds["stated"] and kinds["stated"] * variance
    if soundings > 1:
        arguments |= {"times": times[:soundings], "output_times": times[-1:] if kinds["ahead"] else None}
    if len(tones) > 1:
        arguments["subcarriers"] = tones
    lacking = tuple(axis for axis in (2, 3, 4) if y.shape[axis] == 1)
    return Scene(kinds, arguments | {"y": y.squeeze(lacking)}, h.squeeze(lacking), wiener.squeeze(lacking))
