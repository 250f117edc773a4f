"""Rays of a cell's users from Sionna RT, in the arrays that `RayTable` reads."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError, check_count
from .._base.inputs import as_frequency

_AT_A_TIME = 200  # users: the tracer's memory grows with them
_SAMPLES = 40_000  # rays that leave the station: more find more faint paths, and take longer
_TRIES = 50  # places for each user that is wanted, before the cell counts as empty
_FLOOR = 0.5  # metres above the scene's lowest point: a higher surface is a roof or furniture
_ANGLES = {"zenith_dep": "theta_t", "azimuth_dep": "phi_t", "zenith_arr": "theta_r", "azimuth_arr": "phi_r"}


@dataclass(frozen=True)
class Cell:
    """A station that faces +x, and where its users stand. Lengths are in metres.

    Attributes:
        reach: the least and the greatest distance along x.
        sector_deg: users lie within ± this azimuth.
        height: of a user above the ground.
    """

    station: tuple[float, float, float]
    reach: tuple[float, float]
    sector_deg: float
    height: float

    def __post_init__(self) -> None:
        if (
            not all(map(math.isfinite, (*self.station, self.height)))
            or not 0 <= self.reach[0] < self.reach[1] < math.inf
        ):
            raise InputError("the station and the height must be finite, and the reach must rise from 0 or more")
        if not 0 < self.sector_deg < 90:
            raise InputError(f"the sector must be between 0 and 90 degrees, not {self.sector_deg}")

    def places(self, count: int, random: np.random.Generator) -> np.ndarray:
        """x and y, uniform in the distance along x and in azimuth."""
        along = random.uniform(*self.reach, count)
        across = along * np.tan(math.radians(self.sector_deg) * random.uniform(-1, 1, count))
        return np.stack([along, across], axis=1) + self.station[:2]


def trace(
    scene: str,
    cell: Cell,
    users: int,
    frequency: float,
    rays: int,
    depth: int,
    seed: int,
    tick: Callable[[int], object],
) -> dict[str, Any]:
    """The strongest `rays` of so many `users` on open ground, with up to `depth` reflections and with diffraction.

    `scene` is one that Sionna RT ships, or a Mitsuba file. A place that no ray reaches is passed over.
    """
    for name, count in (("users", users), ("rays", rays), ("depth", depth)):
        check_count(name, count)
    rt = _sionna_rt()
    world, random = _loaded(rt, scene, as_frequency("frequency", frequency)), np.random.default_rng(seed)
    world.add(rt.Transmitter("station", list(cell.station)))
    places = _on_the_ground(world, cell.places(_TRIES * users, random), cell.height)
    parts, missing = [], users
    while missing > 0 and len(places):
        some, places = np.split(places, [min(missing, _AT_A_TIME)])
        parts.append(_traced(rt, world, some, rays, depth, seed))
        tick(heard := len(parts[-1]["gain"]))
        missing -= heard
    if missing > 0:
        raise InputError(f"rays reach only {users - missing} users on open ground; check the station and the reach")
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} | {"frequency": frequency}


def _sionna_rt() -> Any:
    try:
        import sionna.rt
    except ImportError as error:
        raise InputError(
            f"tracing needs Sionna RT: pip install 'unfolded-sbl[rays]'. Without a GPU it also needs a recent LLVM, "
            f"whose library DRJIT_LIBLLVM_PATH may name ({error})"
        ) from None
    return sionna.rt


def _loaded(rt: Any, scene: str, frequency: float) -> Any:
    shipped = {name: path for name, path in vars(rt.scene).items() if str(path).endswith(".xml")}
    if scene not in shipped and not Path(scene).is_file():
        raise InputError(f"{scene} is neither a file nor a scene of Sionna RT; choose from {', '.join(shipped)}")
    world = rt.load_scene(shipped.get(scene, scene))
    world.frequency = frequency
    world.tx_array = world.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    return world


def _on_the_ground(world: Any, places: np.ndarray, height: float) -> np.ndarray:
    """Those `places` that the sky sees, with their z."""
    import mitsuba

    box = world.mi_scene.bbox()
    sky = mitsuba.Point3f(*np.ascontiguousarray(places.T), box.max.z + 1)
    hits = world.mi_scene.ray_intersect(mitsuba.Ray3f(sky, mitsuba.Vector3f(0, 0, -1)))
    ground = np.asarray(hits.p.z)
    return np.column_stack([places, ground + height])[np.asarray(hits.is_valid()) & (ground < box.min.z + _FLOOR)]


def _traced(rt: Any, world: Any, places: np.ndarray, rays: int, depth: int, seed: int) -> dict[str, np.ndarray]:
    names = [f"user {number}" for number in range(len(places))]
    world.add([rt.Receiver(name, place.tolist()) for name, place in zip(names, places, strict=True)])
    paths = rt.PathSolver()(
        world, max_depth=depth, samples_per_src=_SAMPLES, diffraction=True, refraction=False, seed=seed
    )
    gain, delay = paths.cir(normalize_delays=False, out_type="numpy")  # the gains have the carrier's phase
    columns = {"gain": gain, "delay": delay} | {name: np.asarray(getattr(paths, own)) for name, own in _ANGLES.items()}
    for name in names:
        world.remove(name)
    columns = {name: np.pad(own.reshape(len(places), -1), [(0, 0), (0, rays)]) for name, own in columns.items()}
    strongest = np.argsort(-abs(columns["gain"]), axis=1)[:, :rays]
    columns = {name: np.take_along_axis(own, strongest, 1) for name, own in columns.items()}
    is_ray = columns["gain"] != 0
    heard = is_ray.any(1)
    return {name: (own * is_ray)[heard] for name, own in columns.items()} | {"user_positions": places[heard]}
