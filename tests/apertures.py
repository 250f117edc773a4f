"""Every axis, and every pair of them, with the response written out in a user's terms."""

import itertools
import re
from functools import cache

import numpy as np
import torch
from helpers import ROOT

import unfolded_sbl as usbl
from unfolded_sbl.arrays import SPEED_OF_LIGHT, panel, ula

CARRIER = 1e10
TIMES, LATER = np.array([0, 1, 3, 4, 6]) * 1e-3, np.array([2, 7]) * 1e-3
BAND = {"subcarriers": np.arange(-2, 3) * 1e8 + 1e7, "output_subcarriers": np.array([-1.5e8, 0, 1e8])}


@cache
def outside_axis():
    code = re.search(
        r"(?s)import torch\n[^`]*?class Accelerating.*?\n\n\n", (ROOT / "docs/extending.md").read_text("utf-8")
    )
    exec(code[0], names := {})
    return names["Accelerating"](torch.tensor(TIMES), torch.tensor(LATER), 250, 3e4)


STATIONS = {
    "line": {"positions": ula(6, frequency=CARRIER)},
    "panel": {"positions": panel(3, 2, frequency=CARRIER)},
    "polarised": {"positions": ula(4, frequency=CARRIER, polarisations=2)},
    "near line": {"positions": ula(10, frequency=CARRIER), "min_distance": 0.2},
    "near panel": {"positions": panel(4, 3, frequency=CARRIER), "min_distance": 0.05},
    "unknown": {"antennas": 3},
    "raw": {"antennas": 3, "raw": True},
    "one antenna": {"positions": ula(1, frequency=CARRIER), "raw": True},
}
#: By their place in y.
OTHERS = [
    {
        "user": {"user_array": ula(3, frequency=CARRIER)},
        "user's beams": {"user_array": panel(2, 2, frequency=CARRIER), "beams": 5},
        "polarised user": {"user_array": ula(2, frequency=CARRIER, polarisations=2)},
        "observations": {"observations": 2},
    },
    {"outside": {"outside": True}},
    {"time": {"times": TIMES, "output_times": LATER}},
    {"band": BAND, "varied band": BAND | {"varied": True}},
]
_BLIND = ("unknown", "raw", "one antenna")
_OTHERS = {name: keys for place in OTHERS for name, keys in place.items()}
_LONG = {f"{count} even tones": {"subcarriers": np.arange(count) * 5e6 - 1e8} for count in (97, 100)}
_ALL = STATIONS | _OTHERS | _LONG
SINGLES = [name for name in STATIONS if name not in _BLIND] + [f"line+{name}" for name in _OTHERS]
_PAIRS = [f"{a}+{b}" for a in list(STATIONS)[1:] for b in _OTHERS if not (a in _BLIND and b == "observations")]
_PAIRS += [f"line+{a}+{b}" for one, other in itertools.combinations(OTHERS, 2) for a in one for b in other]
CASES = [*SINGLES, *_PAIRS, "polarised+user's beams+time+varied band", "raw+observations+time+band"]
CASES += ["raw+97 even tones", "one antenna+time+100 even tones", "polarised+97 even tones"]


def normal(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5


def _labels(array, size):
    """[entries, gains]: which of a path's gains each entry takes."""
    if array is None:
        return np.eye(size)
    return np.ones((size, 1)) if array.polarisation is None else np.eye(2)[array.polarisation]


def _metres(array, size, u, r=None):
    """[entries, L]: how much longer each path is than at the array's centre, and there than at the origin."""
    if array is None or u is None:
        return np.zeros((size, 1)), 0
    x = array.positions.numpy() - array.positions.numpy().mean(0)
    longer = x @ u.T
    if r is not None and x.shape[1] == 1:
        longer = longer + x**2 * (1 - u[:, 0] ** 2) / (2 * r)
    elif r is not None:
        excess = 2 * longer + (x**2).sum(1, keepdims=True) / r
        longer = excess / (1 + np.sqrt(1 + excess / r))
    return longer, array.positions.numpy().mean(0) @ u.T


def responses(m, paths, wanted):
    """[N, U, own, S, K, L, P] of docs/apertures.md, for `paths` by their names in an estimate."""
    f, t = (m.channel_subcarriers, m.channel_times) if wanted else (m.subcarriers, m.times)
    f, t = (np.zeros(1) if values is None else values.numpy() for values in (f, t))
    users = m.sizes[1] if m.has_user_axis else 1
    station, origin = _metres(m.array, m.antennas, paths.get("directions"), paths.get("distances"))
    user, user_origin = _metres(m.user_array, users, paths.get("user_directions"))
    cycles = (station[:, None] + user)[:, :, None, None, None] * (CARRIER + f[:, None]) + CARRIER * (
        origin + user_origin
    )
    cycles = cycles / SPEED_OF_LIGHT + f[:, None] * paths.get("delays", 0) - t[:, None, None] * paths.get("dopplers", 0)
    if "motion" in paths:
        own = (LATER if wanted else TIMES)[:, None, None, None]
        cycles = cycles - own * paths["motion"][:, 0] - own**2 / 2 * paths["motion"][:, 1]
    masks = np.einsum("np,uq->nupq", _labels(m.array, m.antennas), _labels(m.user_array, users))
    return np.exp(-2j * np.pi * cycles)[..., None] * masks.reshape(m.antennas, users, 1, 1, 1, 1, -1)


def sensed(m, values):
    """[N, U, own, S, K, ...] through the first channel's X and beams, with the entries of y along the first axis."""
    X = m.X.numpy()[0] if m.X.ndim == 4 else m.X.numpy()[None]
    seen = np.einsum("ktn,nuosk...->tuosk...", np.broadcast_to(X, (values.shape[4], *X.shape[1:])), values)
    seen = seen if m.user_beams is None else np.einsum("ru,tu...->tr...", m.user_beams.numpy(), seen)
    return seen.reshape(-1, *values.shape[5:])


def case(name, noise=0.03, pilots=None):
    """Two paths on the axes that `name` joins."""
    keys = {key: value for part in name.split("+") for key, value in _ALL[part].items()}
    random, antennas = np.random.default_rng(0), keys.pop("antennas", None) or keys["positions"].antennas
    raw, varied, beams = (keys.pop(key, None) for key in ("raw", "varied", "beams"))
    rows, user = antennas if raw else pilots or antennas - 1, keys.get("user_array")
    X = normal(random, 1, 5, rows, antennas) if varied else None if raw else normal(random, rows, antennas)
    keys |= {"user_beams": normal(random, beams, user.antennas)} if beams else {}
    keys |= {"extra_axes": [outside_axis()]} if keys.pop("outside", None) else {}
    second = [beams or user.antennas] if user else [keys.pop("observations")] if "observations" in keys else []
    shape = (1, rows, *second, *[5] * len(keys.keys() & {"extra_axes", "times"}))
    shape += (len(keys["subcarriers"]),) if "subcarriers" in keys else ()
    m = usbl.Measurement(np.ones(shape, complex), X, frequency=CARRIER, **keys)
    paths = {"delays": np.array([1.2e-9, 5e-9])} if m.wideband else {}
    paths |= {"dopplers": np.array([130.0, -210])} if m.moving else {}
    paths |= {"motion": np.array([[-150, 2e4], [170, -1e4]])} if m.extra_axes else {}
    paths |= {"distances": m.min_distance * np.array([1.5, 3])} if m.min_distance else {}
    for key, array in (("directions", m.array), ("user_directions", m.user_array)):
        if array is not None and array.antennas > 1:
            paths[key] = np.array([[0.33, -0.21], [-0.52, 0.45]])[:, : array.dimensions]
    sounded, wanted = responses(m, paths, False), responses(m, paths, True)
    gains = np.exp(2j * np.pi * random.uniform(size=sounded.shape[-2:]))
    y = (sensed(m, sounded) * gains).sum((1, 2))
    variance = noise**2 * np.mean(abs(y) ** 2)
    y, h = y + variance**0.5 * normal(random, len(y)), (wanted * gains).sum((-2, -1)).reshape(m.channel_shape)
    return usbl.Measurement(y.reshape(shape), X, frequency=CARRIER, h=h, noise_variance=variance, blind=True, **keys)
