"""Imperfect hardware, and the sites that undo it."""

import sys

import numpy as np
import pytest
import scipy.io
import torch
from helpers import changed, distance, error, rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.channels import Clustered, FixedPaths, Hardware, Ofdm, OnHardware, RayTable
from unfolded_sbl.cli import calibrate, evaluate
from unfolded_sbl.model.remembered import RememberedPaths
from unfolded_sbl.reports.rows import read_rows
from unfolded_sbl.sites import calibration, joint_fit, learning

SPARSE, FAULTY, ARRAY = Clustered(2, 1), Hardware(gain_db=2, phase_deg=180), panel(4, 4)


def captures(count=80, seed=0, source=SPARSE, hardware=FAULTY, array=ARRAY, pilots=12, **options):
    return simulate(array, count, pilots, 15, seed, OnHardware(source, hardware), **{"uplink": None} | options)


def quick(**options):
    return usbl.load_estimator("learned_prior", layers=6, **options)


@pytest.fixture(autouse=True)
def _brisk(monkeypatch):
    """These users have two paths at most, which need fewer rounds. The manual's example is run with all of them."""
    for rounds, paths in {"_RECEIVERS": (1, 1), "_GEOMETRY": (1, 2), "_PAIRS": (2,)}.items():
        monkeypatch.setattr(learning, rounds, paths)
    monkeypatch.setattr(calibration, "_SPLITS", 2)


@pytest.fixture
def hasty(monkeypatch):
    """For the tests that do not need good gains."""
    monkeypatch.setattr(learning, "_GEOMETRY", (2,))
    monkeypatch.setattr(learning, "_PAIRS", ())
    monkeypatch.setattr(joint_fit, "_STEPS", 8)
    monkeypatch.setattr(joint_fit, "_PROBES", 4)


def paths_of(measurement):
    rays = measurement.rays
    return RememberedPaths.strongest(rays.directions, rays.powers, 1e-7 * rays.powers)


def save(path, measurement):
    np.savez(path, **{key: getattr(measurement, key) for key in ("y", "X", "positions", "frequency")})


def test_the_errors_have_the_sizes_asked_for():
    array, hardware = ula(2000), Hardware(1.5, 10, 0.03, 0.2)
    gains, moved = hardware.gains(array), hardware.placed(array).in_wavelengths() - array.in_wavelengths()
    sizes = [20 * gains.abs().log10().std(), gains.angle().rad2deg().std(), moved.std()]
    assert sizes == pytest.approx([1.5, 10, 0.03], rel=0.06)
    mixing = Hardware(coupling=0.2).mixing(ula(4, polarisations=2))
    assert (mixing[0] / mixing[0, 0]).real.tolist() == pytest.approx([1, -0.2, 0.1, -0.2 / 3, 0, 0, 0, 0])


@pytest.mark.parametrize("name", ["offgrid", "offgrid_uplink", "learned_step", "learned_prior", "learned_prior_uplink"])
def test_measured_gains_give_the_channel_that_the_hardware_sees(name):
    measurement = captures(3, uplink=usbl.channels.Uplink())
    site = usbl.Site(7j * FAULTY.gains(ARRAY))
    assert (
        error(usbl.load_estimator(name, site=site), measurement)
        < 0.04
        < 0.2
        < error(usbl.load_estimator(name), measurement)
    )


def test_random_phases_are_learned_from_wideband_captures_alone():
    options = {"pilots": 2, "count": 40, "ofdm": Ofdm(16, 120e3, 1, True)}
    result, test = usbl.calibrate(captures(**options), quick()), options | {"count": 12, "seed": 1}
    perfect = error(quick(), captures(**test, hardware=Hardware()))
    assert error(quick(site=result.site), captures(**test)) < 1.6 * perfect
    assert result.after < 0.1 * result.before and not result.warnings


def test_a_site_learns_the_cables_delays_from_raw_estimates(hasty):
    delays, band = 4e-8 * torch.rand(8, generator=rng()).double(), Ofdm(16, 3e6)

    def cabled(count, seed):
        own = captures(
            count, seed, Clustered(2, 1, max_delay=1e-7), array=ula(8), pilots=8, pilot_kind="identity", ofdm=band
        )
        turns = torch.exp(-2j * torch.pi * delays[:, None] * band.offsets).to(own.y)
        own.y, own.h = own.y * turns, own.h * turns
        return own

    site, test = usbl.calibrate(cabled(30, 0), quick()).site, cabled(8, 1)
    assert (site.delays - delays).std() < 2e-10 and error(quick(site=site), test) < 0.2 * error(quick(), test)


def test_small_errors_leave_the_directions_true(hasty):
    """But for the slope that the phases have by chance, which is a shift of 0.05 here."""
    hardware = Hardware(1, 20)
    site = usbl.calibrate(captures(50, hardware=hardware), quick()).site
    wave = usbl.Measurement(hardware.gains(ARRAY)[None], None, ARRAY, noise_variance=1e-3)
    paths = usbl.find_paths(wave, site=site)
    assert paths.count == 1 and paths.directions.norm() < 0.07


def test_offsets_and_coupling_are_learned_from_few_pilots_on_one_frequency():
    hardware, options = Hardware(1, 30, 0.08, 0.25), {"source": Clustered(1, 1), "array": ula(12), "pilots": 6}
    site = usbl.calibrate(captures(200, hardware=hardware, **options), quick()).site
    array, test = site.array, captures(60, 1, hardware=hardware, **options)
    offsets = hardware.placed(array).positions - array.positions
    true = usbl.Site(np.ones(12), array, offsets=offsets, coupling=hardware.mixing(array))
    assert error(quick(site=site), test) < 1.2 * error(quick(site=true), test) < 0.1 * error(quick(), test)
    # By their differences, since stretching the whole line only scales the directions.
    assert (site.offsets - offsets).diff(dim=0).std() < 0.3 * offsets.diff(dim=0).std() and site.delays is None


def test_a_perfect_array_is_left_alone():
    result = usbl.calibrate(captures(40, hardware=Hardware()), quick())
    assert result.site.is_perfect and result.after < 1.05 * result.before


def test_poor_captures_are_named(hasty):
    def warnings(measurement):
        return " ".join(usbl.calibrate(measurement, usbl.load_estimator("learned_prior", layers=1)).warnings)

    some = captures(10)
    with pytest.raises(usbl.InputError, match="too few captures: 2 that differ"):
        usbl.calibrate(some[[0, 1] * 30])
    assert "too few" in warnings(some[:8]) and "too similar" in warnings(captures(15, source=FixedPaths([20])))
    for X, message in [(some.X * (torch.arange(16) > 1), "never see elements 0, 1 "), (some.X[0], "span 12 of its 16")]:
        assert message in warnings(changed(some, X=X, y=(X @ some.h[..., None])[..., 0]))


@pytest.mark.parametrize("name", ["site.npz", "site.mat", "site.h5"])
def test_a_site_file_comes_back_whole_and_refuses_another_array(name, tmp_path):
    measurement = captures(4, array=(array := panel(4, 2, polarisations=2)))
    site = usbl.Site(
        FAULTY.gains(array),
        array,
        delays=1e-9 * torch.arange(16),
        paths=paths_of(measurement),
        offsets=0.1 * array.positions.flip(0),
        coupling=Hardware(coupling=0.2).mixing(array),
    )
    site.save(tmp_path / name)
    model = quick(site=tmp_path / name)
    assert distance(model(measurement).channel, quick(site=site)(measurement).channel) < 1e-10
    assert torch.equal(model.site.delays, site.delays) and torch.equal(model.site.paths.delays, site.paths.delays)
    mirrored = changed(measurement, positions=-measurement.positions)  # the other phase sign
    assert distance(model(mirrored).channel, model(measurement).channel) < 1e-3
    swapped = usbl.arrays.Array(array.positions, array.frequency, 1 - array.polarisation)
    others = {
        "has 12": ula(12),
        "positions": ARRAY,
        "Hz": panel(4, 2, frequency=3e9, polarisations=2),
        "polarisations": swapped,
    }
    for message, other in others.items():
        with pytest.raises(usbl.InputError, match=message):
            model(simulate(other, uplink=None))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"site_version": 4}, "format version 4"),
        ({"delays": np.ones(16)}, "number of seconds"),
        ({"gains": np.array([np.nan] * 16)}, "NaN"),
        ({"gains": np.array([{}], dtype=object)}, "no array of numbers called gains"),
        ({"gains": np.ones(5)}, "one for each of the 16"),
        ({"offsets": np.zeros(16)}, r"of shape \[16, 2\]"),
        ({"offsets": np.full((16, 2), 5)}, "give them in metres"),
        ({"coupling": 0.1 * np.eye(16, k=1)}, "add the identity"),
        ({"weight": 2}, "from 0 to 1"),
        ({"covariance": -np.eye(16)}, "positive semidefinite"),
        ({"noise": None}, "lacks 'noise'"),
        ({"path_powers": None}, "lacks 'path_powers'"),
        ({"path_powers": -np.ones((4, 10))}, "neither negative"),
        ({"path_directions": np.full((4, 10, 2), 30)}, "direction cosines"),
        ({"path_directions": np.zeros((4, 10))}, "whose 1 axes"),
        ({"path_delays": np.ones((4, 10))}, "must be seconds"),
    ],
)
def test_a_bad_site_file_is_refused(change, message, tmp_path):
    usbl.Site(np.ones(16), ARRAY, np.eye(16), paths=paths_of(captures(4))).save(tmp_path / "site.npz")
    content = dict(np.load(tmp_path / "site.npz")) | change
    np.savez(tmp_path / "site.npz", **{key: value for key, value in content.items() if value is not None})
    with pytest.raises(usbl.InputError, match=message):
        usbl.Site.load(tmp_path / "site.npz")


def test_the_commands(command, capsys, tmp_path, hasty):
    save("captures.npz", captures(60))
    save("test.npz", test := captures(8, 1, pilots=13))
    assert "sbl-calibrate" in command("test.npz", "out.npz").err
    calibrate.main(["captures.npz", "site.npz", "--option", "layers=6"])
    printed = capsys.readouterr()
    assert "before" in printed.out and "warning" not in printed.err
    assert "learning the array: 100%" in printed.err and "remembering paths: 100%" in printed.err
    assert (tmp_path / "site.png").stat().st_size > 10_000
    calibrate.main(["test.npz", "larger.npz", "--site", "site.npz", "--option", "layers=6"])
    first, larger = usbl.Site.load("site.npz"), usbl.Site.load("larger.npz")
    assert len(larger.paths) == len(first.paths) + 8 and torch.equal(larger.gains, first.gains)
    capsys.readouterr()
    scipy.io.savemat("measured.mat", {"gains": FAULTY.gains(ARRAY).numpy()})
    np.save("measured.npy", FAULTY.gains(ARRAY))
    for flag, name in [("--site", "site.npz"), ("--site", "measured.mat"), ("--site", "measured.npy")]:
        assert command("test.npz", "out.npz", flag, name).err == ""
        assert usbl.nmse(np.load("out.npz")["h"], test.h).mean() < 0.01
    for arguments, message in [
        (("out2.npz", "--site", "out.npz"), "not a site file"),
        (("site.npz", "--site", "site.npz"), "also an input"),
    ]:
        with pytest.raises(SystemExit, match=message):
            command("test.npz", *arguments)


@pytest.mark.draws
def test_the_experiment(tmp_path, monkeypatch, hasty):
    small = ["array.columns=4", "array.rows=4", "pilots=12", "channel.paths=1", "trials=8", "site_captures=50"]
    levels = ["errors.gain_db=[]", "errors.phase_deg=[30]", "errors.position=[]", "errors.coupling=[]"]
    arguments = ["experiment=hardware", *small, *levels, "+models.learned_prior.layers=6", f"output_dir={tmp_path}"]
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", *arguments])
    evaluate.main()
    nmse = {row["site"]: row["nmse"] for row in read_rows(tmp_path / "results.csv")}
    assert nmse["with"] < 0.2 * nmse["without"] and (tmp_path / "hardware.png").exists()


def test_a_real_router(shared_data):
    fit, test = (usbl.read_measurement(shared_data / "talon" / name) for name in ("captures.npz", "test.npz"))
    assert error(quick(site=usbl.calibrate(fit, quick()).site), test[::2]) < 10**-1.3


def test_position_errors_need_rays(shared_data, tmp_path):
    np.save(tmp_path / "h.npy", simulate().h)
    with pytest.raises(usbl.InputError, match="position errors need rays"):
        OnHardware(usbl.channels.StoredChannels(tmp_path / "h.npy"), Hardware(position=0.1))
    moved = OnHardware(RayTable(shared_data / "munich" / "rays.npz"), Hardware(position=0.1))
    assert 0.01 < distance(moved.draw(ARRAY, 4, rng()).downlink, moved.source.draw(ARRAY, 4, rng()).downlink) < 1
