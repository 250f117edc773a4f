"""Files and flags with subcarriers, distances and polarisations; ray files; and the experiments on them."""

import sys

import numpy as np
import pytest
import scipy.io
import torch
from helpers import distance, rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import SPEED_OF_LIGHT, panel, ula
from unfolded_sbl.channels import Clustered, LaplacianClusters, Ofdm, RayTable, SphericalWaves, StreetCanyon, UrbanMacro
from unfolded_sbl.cli import evaluate
from unfolded_sbl.reports.rows import read_rows


def variables(array=None, source=None, count=3, **options):
    array, ofdm = array or ula(16, frequency=3.5e9), Ofdm(24, 240e3, **options)
    measurement = simulate(array, count, 8, 20, source=source or Clustered(2, 1), ofdm=ofdm, snr_reference="entry")
    keys = ("y", "X", "h", "positions", "frequency", "subcarriers", "output_subcarriers", "min_distance")
    found = {key: getattr(measurement, key) for key in keys} | {"polarisation": array.polarisation}
    return {key: np.asarray(value) for key, value in found.items() if value is not None}


def batch_last(content):
    return (
        content
        | {key: np.moveaxis(content[key], 0, -1) for key in ("y", "h")}
        | {"X": content["X"].transpose(2, 3, 1, 0)}
    )


FORMS = {
    "as documented": lambda v: v,
    "absolute": lambda v: v | {key: v[key] + 3.5e9 for key in ("subcarriers", "output_subcarriers")},
    "batch last": batch_last,
    "one channel": lambda v: v | {key: v[key][0] for key in ("y", "X", "h")},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_every_form_reads_as_the_same_measurement(tmp_path, suffix, form):
    content, path = variables(comb=2, vary_pilots=True), tmp_path / f"in{suffix}"
    np.savez(path, **FORMS[form](content)) if suffix == ".npz" else scipy.io.savemat(path, FORMS[form](content))
    measurement = usbl.read_measurement(path)
    for key in ("y", "X", "h"):
        np.testing.assert_array_equal(getattr(measurement, key), content[key][: len(measurement)])
    for key in ("subcarriers", "output_subcarriers"):
        np.testing.assert_allclose(getattr(measurement, key), content[key])


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("subcarriers", 64),
        ("subcarriers", np.arange(24)),
        ("subcarriers", "all"),
        ("polarisation", "V"),
        ("delay_range", [0, 9]),
    ],
)
def test_an_unrelated_variable_of_the_same_name_is_passed_over_aloud(tmp_path, key, value):
    content = {name: array for name, array in variables().items() if name != "subcarriers"}
    scipy.io.savemat(tmp_path / "in.mat", content | {key: value})
    with pytest.warns(UserWarning, match=f"the file's {key} is not used"):
        measurement = usbl.read_measurement(tmp_path / "in.mat")
    assert measurement.subcarriers is None
    assert measurement.y.shape == (3, 8, 24)


def test_the_command_fills_the_band_and_draws_both_maps(command):
    content = variables(
        ula(32, frequency=3.5e9, polarisations=2), Clustered(1, 1, distance=(8, 9)), comb=2, vary_pilots=True
    )
    np.savez("in.npz", **{key: content[key] for key in ("y", "X", "h")})
    band = ["--subcarriers", "-2520e3:480e3:2760e3", "--output-subcarriers", "-2760e3:240e3:2760e3"]
    array = ["--ula", 32, "--polarisations", 2, "--frequency", 3.5e9, "--min-distance", 5]
    printed = command("in.npz", "out.npz", *band, *array, "--delay-range", "0:1.5e-6", "--plot")
    result = np.load("out.npz")
    assert "Estimator: " in printed.out
    assert not printed.err
    assert usbl.nmse(result["h"], content["h"]).mean() < 3e-3
    assert result["delays"].shape == result["distances"].shape == result["gains"].shape[:2]
    np.testing.assert_allclose(result["distances"][:, 0], 8.5, atol=1.5)
    with open("out.png", "rb") as picture:  # noqa: PTH123
        assert picture.read(4) == b"\x89PNG"


def test_a_spacing_stands_for_the_list(command):
    content = variables()
    np.savez("listed.npz", **content)
    np.savez("spaced.npz", **content | {"subcarriers": 240e3})
    np.savez("bare.npz", **{key: value for key, value in content.items() if key != "subcarriers"})
    for name, *flags in (["listed"], ["spaced"], ["bare", "--subcarriers", 240e3]):
        command(f"{name}.npz", f"{name}-out.npz", *flags)
        np.testing.assert_array_equal(np.load(f"{name}-out.npz")["h"], np.load("listed-out.npz")["h"])
    with pytest.raises(SystemExit, match="no plausible spacing"):
        command("bare.npz", "out.npz", "--subcarriers", 240)


def rays_file(path, **changes):
    """One user with two rays, the later one first, and a padded third."""
    rays = {"gain": [[1e-4j, 2e-4, 0]], "delay": [[130e-9, 30e-9, 0]], "azimuth_dep": [[0.5, -0.2, 0]]}
    np.savez(path, **rays | {"zenith_dep": [[np.pi / 2, 1.9, 0]]} | changes)
    return str(path)


@pytest.mark.parametrize("near", [False, True])
def test_rays_become_the_channel_that_geometry_gives(tmp_path, near):
    array, ofdm = panel(4, 2, frequency=3.5e9), Ofdm(5, 20e6)
    source = RayTable(rays_file(tmp_path / "rays.npz"), split=None, near_field=near)
    places = np.c_[np.zeros(8), array.positions - array.positions.mean(0)]
    expected = np.zeros((8, 5), complex)
    for gain, delay, azimuth, zenith in ((1j, 130e-9, 0.5, np.pi / 2), (2, 30e-9, -0.2, 1.9)):
        way = np.array([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)])
        reach = delay * SPEED_OF_LIGHT if near else 1e6
        lag = (np.linalg.norm(reach * way + places, axis=1) - reach)[:, None] / SPEED_OF_LIGHT
        origin = array.in_wavelengths().mean(0).numpy() @ way[1:]
        offsets = ofdm.offsets.numpy()
        expected += gain * np.exp(-2j * np.pi * (origin + lag * (3.5e9 + offsets) + offsets * (delay - 30e-9)))
    expected /= np.sqrt(np.mean(abs(expected) ** 2))
    assert distance(source.draw_wideband(array, 1, rng(), ofdm).downlink, torch.tensor(expected)[None]) < 1e-9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"zenith_dep": [[90, 100, 0]]}, "must be in radians"),
        ({"delay": [[130, 30, 0]]}, "must be in seconds"),
        ({"delay": [1e-7]}, "users, rays"),
    ],
)
def test_a_file_of_rays_in_other_units_is_refused(tmp_path, changes, message):
    with pytest.raises(usbl.InputError, match=message):
        RayTable(rays_file(tmp_path / "rays.npz", **changes))


@pytest.mark.parametrize(("source", "median_ns"), [(UrbanMacro(), 364), (StreetCanyon(), 103)])
def test_the_urban_models_have_the_delay_spread_of_the_standard(sionna, source, median_ns):
    rays = source.rays(panel(2, 2, frequency=3.5e9), 200, rng())
    mean, square = ((rays.powers * (1e9 * rays.delays) ** order).sum(1) for order in (1, 2))
    assert float((square - mean**2).sqrt().median()) == pytest.approx(median_ns, rel=0.25)


def test_the_published_models_have_their_stated_spreads():
    clusters = LaplacianClusters().rays(ula(8), 500, rng()).delays.reshape(-1, 10)
    assert float(clusters.std(1).square().mean().sqrt()) == pytest.approx(
        0.06e-9 * 0.88, rel=0.03
    )  # clipping takes 12%
    waves = SphericalWaves(distance=7).rays(ula(8), 500, rng())
    assert float(waves.directions.asin().rad2deg().std()) == pytest.approx(60 / 3**0.5, rel=0.03)
    assert (waves.distances == 7).all()


@pytest.mark.parametrize("kind", ["gaussian", "signs", "hybrid", "selection", "identity"])
def test_the_snr_of_an_entry_is_what_was_asked_for(kind):
    measurement = simulate(ula(16), 300, 16, 3, ofdm=Ofdm(4, 1e6), pilot_kind=kind, snr_reference="entry")
    signal = measurement.X @ measurement.h
    assert float(signal.norm() / (measurement.y - signal).norm()) ** 2 == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("name", ["squint", "near_field", "city", "city_all_antennas", "office"])
def test_each_experiment_ranks_its_methods(name, tmp_path, monkeypatch, request):
    if name not in ("squint", "near_field"):
        monkeypatch.setenv("SBL_DATA", str(request.getfixturevalue("shared_data")))
    snr_db = -10 if name == "city_all_antennas" else 10
    settings = ["trials=1", f"snr_db={snr_db}", "training_channels=8", f"output_dir={tmp_path}"]
    settings.append("estimators=[ls,lmmse,nomp,offgrid,oracle]")
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", f"experiment={name}", *settings])
    evaluate.main()
    nmse = {row["method"]: row["nmse"] for row in read_rows(tmp_path / "results.csv")}
    assert nmse["oracle"] < min(nmse["offgrid"], nmse["nomp"])
    assert max(nmse["offgrid"], nmse["nomp"]) < min(0.15, nmse["lmmse"], nmse["ls"])
