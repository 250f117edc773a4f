"""What a site's remembered paths gain with few pilots, in two ray-traced places. Run `site_times` on an idle machine.

python -m benchmarks.few_pilots
"""

import time
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from operator import add

import numpy as np
import torch

import unfolded_sbl as usbl
from unfolded_sbl.arrays import Array
from unfolded_sbl.axes.frequency import delayed
from unfolded_sbl.channels import Ofdm, RayTable, simulate
from unfolded_sbl.channels.source import seeded, uniform

from .measuring import DATA, decibels, main, measure, table

NETWORK, TIMING = "learned_prior", 1e-7
PANEL, BAND = usbl.arrays.panel(8, 8, frequency=3.5e9), Ofdm(32, 360e3, squint=False)
PLACES = {"Munich": ("munich/dense.npz", 0), "street": ("street/rays.npz", 90)}  # and where the panel faces
#: Subcarriers, pilots and SNR.
SETTINGS = [(1, 4, 10), (1, 8, 10), (1, 8, 20), (1, 16, 0), (1, 16, 10)]
SETTINGS += [(32, 1, 0), (32, 1, 10), (32, 2, 10), (32, 8, -10), (32, 2, 30)]
FEW_PILOTS, HIGH_SNR = range(9), range(9, 10)  # the numbers of those settings


@dataclass(frozen=True)
class Place:
    """Half of its users give captures, and the last quarter is tested on."""

    name: str
    seed: int
    users: int

    def rays(self, part: str) -> RayTable:
        path, facing = PLACES[self.name]
        return RayTable(DATA / path, facing, (0.5, 0.25, 0.25)).part(part)

    def captures(self, count: int, band: Ofdm | None = BAND) -> usbl.Measurement:
        """Raw estimates at 10 dB. Each ray has a new phase, as on an uplink."""
        rays, options = self.rays("train"), {"pilot_kind": "identity", "snr_reference": "entry", "blind": False}
        rays._rays = replace(rays._rays, phases=None)
        return simulate(PANEL, rays, count, 64, 10, seeded(self.seed, "captures"), ofdm=band, **options)

    def tests(self, settings: range = FEW_PILOTS, array: Array = PANEL, timing: float = 0) -> list[usbl.Measurement]:
        """One for each of the `settings`. Each user's timing is off by up to `timing` seconds."""
        tests = []
        for number in settings:
            tones, pilots, snr_db = SETTINGS[number]
            generator, band = seeded(self.seed, "test", number), replace(BAND, vary_pilots=True)
            options = {"snr_reference": "entry", "blind": False, "ofdm": band if tones > 1 else None}
            test = simulate(array, self.rays("evaluate"), self.users, pilots, snr_db, generator, **options)
            if tones > 1:
                late = timing * uniform(-1, 1, (self.users,), generator).double()
                test = test.changed(y=delayed(test.y, BAND.offsets, late), h=delayed(test.h, BAND.offsets, late))
            tests.append(test)
        return tests


@cache
def learned(place: Place, count: int) -> tuple[usbl.Site, float]:
    captures, start = place.captures(count), time.process_time()
    return usbl.calibrate(captures).site, time.process_time() - start


@cache
def scores(place: Place, site: usbl.Site | None, name: str, **options: object) -> np.ndarray:
    """For each setting: the NMSE in dB, and by how many dB the predicted NMSE is too high."""
    model, rows = usbl.load_estimator(name, site=site), []
    for test in place.tests(**options):
        estimate = model(test)
        level = decibels(estimate.channel, test)
        expected = np.nan if estimate.expected_nmse is None else 10 * float(estimate.expected_nmse.mean().log10())
        rows.append([level, expected - level])
    return np.array(rows).T


@cache
def fitted(place: Place, name: str) -> np.ndarray:
    """Of a baseline that has the true channels of the 2,000 captures."""
    models = {
        1: usbl.load_estimator(name).fit(place.captures(2000, None).h, PANEL),
        32: usbl.load_estimator(name).fit(place.captures(2000).h, PANEL, BAND.offsets),
    }
    pairs = zip(SETTINGS, place.tests(range(len(SETTINGS))), strict=True)
    return np.array([decibels(models[tones](test).channel, test) for (tones, _, _), test in pairs])


def site_levels(seed: int, users: int) -> str:
    place = Place("Munich", seed, users)

    def levels(site: usbl.Site | None, name: str = NETWORK) -> np.ndarray:
        return np.append(scores(place, site, name)[0], scores(place, site, name, settings=HIGH_SNR)[0])

    columns = {"no site": levels(None)}
    columns |= {f"{count:,} captures": levels(learned(place, count)[0]) for count in (200, 2000)}
    columns |= {f"`{name}`": fitted(place, name) for name in ("lmmse", "gmm")}
    columns["`oracle`"] = levels(None, "oracle")
    rows = [
        [", ".join(map(str, setting)), *(f"{own[row]:.1f}" for own in columns.values())]
        for row, setting in enumerate(SETTINGS)
    ]
    return table(["NMSE in dB at K, T, SNR", *columns], rows)


def spread(values: np.ndarray, form: str) -> str:
    return f"{values.mean():{form}} ({values.min():{form}} to {values.max():{form}})"


def _gains(place: Place, stranger: Place) -> dict[str, str]:
    site = learned(place, 2000)[0]
    on_site = scores(place, site, NETWORK)
    late = TIMING * uniform(-1, 1, (len(site.paths), 1), seeded(place.seed, "timing"))
    untimed = usbl.Site(site.gains, PANEL, paths=replace(site.paths, delays=site.paths.delays + late))

    def gain(site: usbl.Site, name: str = NETWORK, place: Place = place, **options: object) -> np.ndarray:
        return scores(place, None, name, **options)[0] - scores(place, site, name, **options)[0]

    return {
        "gain from 2,000 captures (dB)": spread(gain(site), ".1f"),
        "from 200 captures": spread(gain(learned(place, 200)[0]), ".1f"),
        "with a timing that is off by up to 100 ns": spread(gain(site, timing=TIMING), ".1f"),
        "with each capture's timing off too": spread(gain(untimed, timing=TIMING), ".1f"),
        "on a carrier 6% higher": spread(gain(site, array=Array(PANEL.positions, 1.06 * PANEL.frequency)), ".1f"),
        "for `offgrid`, on a quarter of the users": spread(
            gain(site, "offgrid", replace(place, users=place.users // 4)), ".1f"
        ),
        "over `gmm` on the true channels": spread(fitted(place, "gmm")[FEW_PILOTS] - on_site[0], "z.1f"),
        "from the other place's site": spread(gain(learned(stranger, 2000)[0]), "z.1f"),
        "at 30 dB": f"{gain(site, settings=HIGH_SNR)[0]:z.1f}",
        "predicted over true NMSE (dB)": spread(on_site[1], "z.1f"),
    }


def site_gains(seed: int, users: int) -> str:
    places = [Place(name, seed, users) for name in PLACES]
    columns = [_gains(*pair) for pair in (places, places[::-1])]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    return table(["mean over the settings, and range", *PLACES], rows)


def site_times(seed: int, users: int) -> str:
    """On a third of the users. The estimators take turns on each setting, so that the machine's drift cancels."""
    rows = []
    for name in PLACES:
        place = Place(name, seed, users // 3)
        site, learning = learned(place, 2000)
        many = usbl.Site(site.gains, PANEL, paths=reduce(add, [site.paths] * 10))
        models = [usbl.load_estimator(NETWORK, site=own) for own in (None, site, many)]
        seconds = np.array([[measure(partial(model, test)).seconds for model in models] for test in place.tests()])
        ratios = seconds[:, 1:].T / seconds[:, 0]
        rows.append([name, f"{learning:.0f}", *(spread(own, ".1f") for own in ratios)])
    return table(["", "CPU seconds to learn", "time over that without a site", "with 20,000 captures"], rows)


if __name__ == "__main__":
    with torch.no_grad():
        main(site_levels, site_gains, site_times, seed=27, users=300)
