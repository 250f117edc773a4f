"""`ChannelEstimator` against Sionna's LS: on random links, over every kind of DMRS, and with fast users.

python -m benchmarks.uplinks
"""

import hashlib
import itertools
import json
from pathlib import Path
from random import Random
from statistics import median
from typing import Any

import torch
from sionna import phy
from torch import Tensor

import unfolded_sbl
from tests import random_links as sweep
from tests.uplinks import drawn, level, link, time_domain_link
from unfolded_sbl.sionna import ChannelEstimator
from unfolded_sbl.sionna.pusch import PuschLink

from .measuring import OUTPUT, main, table

_DRAWS, _CARRIER = 48, 3.5e9


def _scores(ours: Any, theirs: Any, y: Tensor, no: Tensor, h: Tensor) -> tuple[float, float, float]:
    """In dB: the error, how far it is below theirs, and how far `err_var` is above it."""
    h_hat, err_var = ours(y, no)
    error = level(h_hat - h)
    return error, level(theirs(y, no)[0] - h) - error, level(err_var.sqrt()) - error


def _summary(first: str, groups: dict[str, list[tuple[float, float, float]]]) -> str:
    rows = []
    for label, own in groups.items():
        _, gains, excess = zip(*own, strict=True)
        spread = f"{median(gains):.1f} ({min(gains):.1f} to {max(gains):.1f})"
        rows.append([label, len(own), spread, f"{min(excess):+.1f} to {max(excess):+.1f}"])
    return table([first, "cases", "dB below LS: median (range)", "`err_var` over the error (dB)"], rows)


def _swept(seeds: range) -> list[dict[str, Any]]:
    """The settings and the scores of each link. A run resumes from them until the code or the weights change."""
    package = Path(unfolded_sbl.__file__).parent
    sources = sorted([*package.rglob("*.py"), *package.rglob("*.pt"), Path(sweep.__file__)])
    folder = OUTPUT / "random_links" / hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]
    folder.mkdir(parents=True, exist_ok=True)
    for seed in seeds:
        if not (path := folder / f"{seed}.json").exists():
            settings, unfinished = sweep.settings(seed), path.with_suffix(".part")
            unfinished.write_text(json.dumps(settings | sweep.link(**settings).scores(ChannelEstimator)), "utf-8")
            unfinished.replace(path)
    return [json.loads((folder / f"{seed}.json").read_bytes()) for seed in seeds]


def random_links(seed: int, links: int) -> str:
    """How many links meet each expectation. Seeds below 1000 are for development, so these start above."""
    found = _swept(range(1000 * (seed + 1), 1000 * (seed + 1) + links))
    kinds = {
        "all": found,
        "users on parts of the band": [one for one in found if one["pilots"] == "ofdma" or one["filled"] == "half"],
        "precoded in bundles": [one for one in found if one["precoding"].startswith("bundles")],
        "precoded by singular vectors": [one for one in found if one["precoding"] == "singular"],
        "data other than QAM": [one for one in found if not one["data"].startswith("qam")],
        "a neighbouring cell": [one for one in found if one["neighbour"] != "none"],
        "the time-domain channel": [one for one in found if one["channel"] == "taps"],
    }
    rows = [
        [label, len(own), f"{median(one['ls'] - one['error'] for one in own):.1f}"]
        + [sum(map(holds, own)) for holds in sweep.EXPECTATIONS.values()]
        for label, own in kinds.items()
        if own
    ]
    return table(["links", "count", "median dB below LS", *sweep.EXPECTATIONS], rows)


def dmrs(seed: int) -> str:
    """Two slots of 24 resource blocks for each draw, at Eb/N0 of 2 and 15 dB in turn, and with a carrier offset."""
    random, groups = Random(seed), {label: [] for label in ("1", "2", "3 or 4")}
    for index in range(_DRAWS):
        uplink = drawn(random) | {"blocks": 24, "ebno_db": (2, 15)[index % 2], "seed": random.getrandbits(31)}
        sender, least_squares, *slots, _ = link(**uplink, offset=random.choice([0, random.uniform(0, 350)]))
        own = list(groups.values())[min(uplink["additional"], 2)]
        own.append(_scores(ChannelEstimator(sender.resource_grid), least_squares, *slots))
    return _summary("DMRS positions", groups)


def data_symbols(seed: int) -> str:
    """The neural receiver's link on 24 resource blocks with one DMRS position; 48 slots."""
    rows = []
    for ports, mcs, ebno_db in (((0, 2), 14, 6), ((0, 2), 24, 16), ((0, 1, 2, 3), 14, 15)):
        phy.config.seed = seed
        uplink = PuschLink(ports, 24, mcs=mcs, positions=1)
        y, no, h, _ = uplink.send(48, ebno_db)
        alone, gain, _ = _scores(ChannelEstimator(uplink.grid, use_data=False), uplink.least_squares, y, no, h)
        error, _, excess = _scores(ChannelEstimator(uplink.grid), uplink.least_squares, y, no, h)
        levels = (alone + gain, alone, error, error + excess)
        rows.append([len(ports), mcs, ebno_db, *(f"{value - level(h):.1f}" for value in levels)])
    return table(["users", "MCS", "Eb/N0 (dB)", "LS", "pilots alone", "with the data", "its `err_var`"], rows)


def time_domain(seed: int) -> str:
    """Both types of DMRS at SNRs of 10, 20 and 30 dB."""
    groups = {str(blocks): [] for blocks in (4, 8, 24)}
    for blocks, kind, no in itertools.product(groups, (1, 2), (0.1, 0.01, 0.001)):
        grid, *others = time_domain_link(int(blocks), kind, no, seed)
        groups[blocks].append(_scores(ChannelEstimator(grid), *others))
    return _summary("resource blocks", groups)


def fast_slot(seed: int) -> str:
    """CDL-C with 300 ns at a line of 16, on 288 subcarriers with pilots on symbols 2 and 11, at 10 dB; 32 slots."""
    models, no, cells = phy.channel.tr38901, torch.tensor(0.1), {}
    array, user = (
        models.AntennaArray(1, size, "single", "V", kind, _CARRIER) for size, kind in ((16, "38.901"), (1, "omni"))
    )
    grid = phy.ofdm.ResourceGrid(14, 288, 30e3, 1, 1, 20, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11])
    estimators = ChannelEstimator(grid, array, _CARRIER), phy.ofdm.LSChannelEstimator(grid, "lin")
    for speed in (200, 350):
        phy.config.seed = seed
        rays = models.CDL("C", 300e-9, _CARRIER, user, array, "uplink", min_speed=speed / 3.6, max_speed=speed / 3.6)
        x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.QAMSource(2)([32, 1, 1, grid.num_data_symbols]))
        y, h = phy.channel.OFDMChannel(rays, grid, normalize_channel=True, return_channel=True)(x, no)
        error, gain, excess = _scores(*estimators, y, no, h)
        cells[speed] = [f"{value:.1f}" for value in (error + gain, error, error + excess)]
    return table(["km/h", "Sionna's LS (dB)", "ours", "its `err_var`"], [[speed, *own] for speed, own in cells.items()])


if __name__ == "__main__":
    with torch.no_grad():
        main(random_links, data_symbols, dmrs, time_domain, fast_slot, seed=0, links=200)
