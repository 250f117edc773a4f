"""Random easy scenes, written in NumPy alone, with every pattern of pilots. An estimator must be right on them.

Each has one to three paths at 30 dB.
"""

from dataclasses import dataclass

import numpy as np
import torch

from unfolded_sbl.axes import Axis

CARRIER, NOISE = 3.5e9, 1e-3
_HALF_WAVE = 299792458 / CARRIER / 2


@dataclass
class Scene:
    """The arguments of a `Measurement`, the true channel, and least squares' estimate of it."""

    kinds: dict
    arguments: dict
    h: np.ndarray
    least_squares: np.ndarray


def _normal(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5


def _samples(random, kind, count):
    """In steps of about 1, and the share of one period in which the pattern tells paths apart."""
    steps = np.arange(count, dtype=float)
    if kind == "jittered":
        return steps + 0.01 * random.normal(size=count), 1
    if kind == "holes":
        return np.sort(random.choice(count + count // 3, count, replace=False)).astype(float), 1
    if kind == "pairs":
        return steps // 2 + steps % 2 * random.uniform(0.05, 0.2), 1
    if kind == "two bunches":
        return steps + (steps >= count // 2) * random.integers(2, 12) * count, 1 if count >= 12 else 0.01
    return steps, 1


def _wanted(random, samples):
    """At the samples, or between neighbours."""
    return None if random.random() < 0.5 else np.sort(random.uniform(samples[0], samples[-1], 9))


def _interpolated(values, axis, known, wanted):
    if wanted is None:
        return values
    weights = np.stack([np.interp(wanted, known, unit) for unit in np.eye(len(known))], axis=1)
    return np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)


def drawn(seed):
    """y is [1, T, R, S, K], where the axes that the scene lacks are dropped at the end."""
    random = np.random.default_rng([seed, 35])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    sampling = ("even", "even", "jittered", "holes", "pairs", "two bunches")
    kinds = {"band": pick(None, *sampling, "even"), "time": pick(None, None, None, *sampling)}
    both = kinds["band"] and kinds["time"]
    sampled = kinds["band"] or kinds["time"]
    kinds["array"] = pick("line", "line", "panel", "ring", *["unknown"] * bool(sampled))
    kinds["surface"] = random.random() < 0.12
    patterns = ["raw", "raw", "mixed", *["by element"] * bool(sampled and kinds["array"] != "unknown")]
    patterns += ["hopping", "staggered", "scattered"] * bool(both) + ["cyclic shifts"] * (kinds["band"] == "even")
    kinds["pilots"] = pick(*patterns)
    kinds["stated"] = random.random() < 0.5

    antennas = 4 if kinds["pilots"] == "cyclic shifts" else pick(4, 8, 12) if sampled else pick(16, 24, 32)
    angles = 2 * np.pi * np.arange(antennas) / antennas
    places = {
        "panel": np.stack(np.divmod(np.arange(antennas), 2 if antennas < 12 else 4), 1),
        "ring": np.stack([np.cos(angles), np.sin(angles)], 1) * antennas / (2 * np.pi),
    }.get(kinds["array"], np.arange(antennas)[:, None])
    tones, tone_share = _samples(random, kinds["band"], pick(24, 48, 64) if kinds["band"] else 1)
    times, time_share = _samples(random, kinds["time"], pick(8, 12, 16) if kinds["time"] else 1)
    count = (len(times), len(tones))

    sounded, rows = np.ones(count, bool), antennas
    X = np.broadcast_to(np.eye(antennas), (*count, antennas, antennas))
    given = {}
    if kinds["pilots"] == "mixed":
        rows = antennas if kinds["array"] == "unknown" else max(3 * antennas // 4, min(antennas, 14) * (not sampled))
        given["X"] = _normal(random, rows, antennas) / antennas**0.5
        X = np.broadcast_to(given["X"], (*count, rows, antennas))
    elif kinds["pilots"] == "by element":
        rows = pick(2, 3) if both or kinds["band"] else 4
        X = _normal(random, *count, rows, antennas) / antennas**0.5
        given["X"] = X[None] if both else X.reshape(1, -1, rows, antennas)
    elif kinds["pilots"] == "cyclic shifts":
        shifts = np.exp(2j * np.pi * np.outer(np.arange(count[1]), np.arange(4)) / 4)[:, None] / 2
        given["X"], X, rows, tone_share = shifts[None], np.broadcast_to(shifts, (*count, 1, 4)), 1, 0.25
    elif kinds["pilots"] == "scattered":
        sounded = random.random(count) < 0.6
    elif kinds["pilots"] != "raw":
        part = np.arange(count[1]) % 2 if kinds["pilots"] == "staggered" else np.arange(count[1]) * 2 // count[1]
        sounded, time_share = part == np.arange(count[0])[:, None] % 2, time_share / 2
    if not sounded.all() and random.random() < 0.5:
        given["sounded"] = sounded

    paths = random.integers(1, 4)
    gains = np.exp(2j * np.pi * random.random(paths)) * random.uniform(0.5, 1, paths)
    gains /= np.linalg.norm(gains)
    at_antennas = np.exp(-1j * np.pi * random.uniform(-0.65, 0.65, (paths, places.shape[1])) @ places.T)
    at_antennas = _normal(random, paths, antennas) if kinds["array"] == "unknown" else at_antennas
    delays, shifts = random.uniform(0, 0.6 * tone_share, paths), random.uniform(-0.3, 0.3, paths) * time_share
    elements = (np.arange(12) - 5.5) / 2 if kinds["surface"] else np.zeros(1)
    at_surface = np.exp(-2j * np.pi * random.uniform(-0.8, 0.8, (paths, 1)) * elements)
    patterns = np.exp(2j * np.pi * random.random((8, 12))) / 12**0.5 if kinds["surface"] else np.ones((1, 1))

    def channel(times, tones):
        turns = np.exp(2j * np.pi * shifts[:, None] * times), np.exp(-2j * np.pi * delays[:, None] * tones)
        return np.einsum("p,pn,pe,ps,pk->nesk", gains, at_antennas, at_surface, *turns)

    y = np.einsum("sktn,re,nesk->trsk", X, patterns, channel(times, tones))
    y = y + NOISE**0.5 * _normal(random, *y.shape)
    kinds["interferer"] = bool(kinds["band"] and kinds["array"] != "unknown" and rows >= 4 and random.random() < 0.25)
    if kinds["interferer"]:
        y = y + _normal(random, rows, 1, 1, 1) * _normal(random, *y.shape[1:])
    y = y * sounded

    estimate = np.einsum("sknt,er,trsk->nesk", np.linalg.pinv(X), np.linalg.pinv(patterns), y)
    for tone, own in enumerate(sounded.T):
        if own.any() and not own.all():
            estimate[..., tone] = _interpolated(estimate[:, :, own, tone], 2, times[own], times)
    wanted_times, wanted_tones = (_wanted(random, own) if len(own) > 1 else None for own in (times, tones))
    estimate = _interpolated(_interpolated(estimate, 2, times, wanted_times), 3, tones, wanted_tones)
    h = channel(times if wanted_times is None else wanted_times, tones if wanted_tones is None else wanted_tones)

    if kinds["array"] != "unknown":
        given |= {"positions": places * _HALF_WAVE, "frequency": CARRIER}
    if kinds["surface"]:
        given["extra_axes"] = [Axis(torch.tensor(elements)[:, None], [(-1.0, 1.0)], "surface", sensing=patterns)]
    if kinds["time"]:
        given |= {"times": times * 1e-3, "output_times": None if wanted_times is None else wanted_times * 1e-3}
    if kinds["band"]:
        outputs = None if wanted_tones is None else wanted_tones * 120e3
        given |= {"subcarriers": tones * 120e3, "output_subcarriers": outputs, "squint": False}
    kept = (None, slice(None), *(slice(None) if kinds[axis] else 0 for axis in ("surface", "time", "band")))
    given |= {"y": y[kept], "noise_variance": NOISE if kinds["stated"] else None}
    return Scene(kinds, given, h[kept], estimate[kept])
