"""A site remembers its users' paths, and they serve as the start and the prior of the layers."""

import re
import sys

import numpy as np
import pytest
import torch
from helpers import changed, compose, distance, error, rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import Array, panel, ula
from unfolded_sbl.axes.frequency import delayed
from unfolded_sbl.channels import Motion, Ofdm, RayTable
from unfolded_sbl.cli import evaluate
from unfolded_sbl.model.remembered import RememberedPaths
from unfolded_sbl.reports.rows import read_rows
from unfolded_sbl.sbl.fallbacks import remembered
from unfolded_sbl.sbl.site_prior import layers
from unfolded_sbl.sites import calibration
from unfolded_sbl.training.run import train

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ARRAY, BAND = panel(6, 4, frequency=3.5e9), Ofdm(16, 720e3, vary_pilots=True)


def write_street(path, users, turn=0.0):
    """Three rays, whose angles and delays all follow the user's place along the street."""
    place = np.linspace(0, 1, users)[:, None]
    np.savez(
        path,
        gain=[1, 0.7, 0.5] * np.exp(2j * np.pi * np.random.default_rng(0).random((users, 3))),
        delay=[0, 1.5e-7, 4e-7] * (1 + place / 2),
        azimuth_dep=place * [0.3, 0.2, -0.1] + [0.1, -0.8, 0.6] + turn,
        azimuth_arr=place + np.arange(3),
        zenith_arr=np.full((users, 3), 1.5),
        zenith_dep=[1.9, 1.6, 1.3] - place * [0.2, 0, 0.1],
    )
    return RayTable(path)


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    return write_street(tmp_path_factory.mktemp("street") / "rays.npz", 200)


@pytest.fixture(scope="module")
def site(street):
    return usbl.Site.from_rays(street.part("train"), ARRAY)


@pytest.fixture
def perfect(monkeypatch):
    """Spares the search for the array's errors."""
    monkeypatch.setattr(calibration, "learn_errors", lambda parts, tick: usbl.Site(np.ones(24), ARRAY))
    monkeypatch.setattr(calibration, "_SPLITS", 1)


def users(street, pilots=1, snr_db=5, ofdm=BAND, array=ARRAY, count=16, **options):
    options = {"uplink": None, "snr_reference": "entry", "blind": False} | options
    return simulate(array, count, pilots, snr_db, 1, street.part("evaluate"), ofdm=ofdm, **options)


def gain_db(site, measurement, name="learned_prior"):
    without, with_it = (error(usbl.load_estimator(name, site=own), measurement) for own in (None, site))
    return 10 * np.log10(without / with_it)


def test_noisy_captures_are_remembered_and_more_can_be_added(street, site, perfect):
    raw = {"pilot_kind": "identity", "snr_reference": "entry", "ofdm": Ofdm(16, 720e3), "uplink": None}
    captures = simulate(ARRAY, 30, 24, 5, 0, street.part("train"), **raw)
    learned = usbl.calibrate(captures).site
    assert len(learned.paths) == 30 and gain_db(learned, users(street)) > 4
    assert len(usbl.calibrate(captures[:6], site=site).site.paths) == 140 + 6
    with pytest.raises(usbl.InputError, match="these have one frequency"):
        usbl.calibrate(users(street, 8, ofdm=None), site=site)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("offgrid", {}),
        ("offgrid", {"ofdm": None, "pilots": 6, "count": 8}),
        ("learned_prior", {"ofdm": None, "pilots": 6}),
        ("learned_prior", {"blind": True}),
        ("learned_prior", {"ofdm": Ofdm(48, 180e3, comb=3), "pilots": 4, "snr_db": -3, "count": 8}),
        ("learned_prior", {"ofdm": None, "pilots": 4, "observations": 2}),
        ("learned_prior", {"array": Array(ARRAY.positions, 3.71e9)}),
        ("learned_prior", {"ofdm": None, "pilots": 4, "motion": Motion(3, speed_kmh=20, vary_pilots=True), "count": 8}),
    ],
)
def test_one_site_serves_other_pilots_bands_and_axes(name, options, street, site):
    measurement = users(street, **options)
    estimate = usbl.load_estimator(name, site=site)(measurement)
    errors = usbl.nmse(estimate.channel, measurement.h)
    assert errors.mean() < 0.6 * error(usbl.load_estimator(name), measurement)
    assert 0.4 < estimate.expected_nmse.mean() / errors.mean() < 2.5
    paths = usbl.Paths(estimate.gains, estimate.directions, estimate.delays, dopplers=estimate.dopplers)
    assert usbl.nmse(paths.channel(measurement), estimate.channel).median() < 1e-3  # but for the dense part


def test_two_polarisations_share_the_remembered_paths(street):
    array = ula(12, frequency=3.5e9, polarisations=2)
    assert gain_db(usbl.Site.from_rays(street.part("train"), array), users(street, array=array)) > 2


def test_the_timing_need_not_be_known(street, site):
    known, model = users(street, 2, count=8), usbl.load_estimator("learned_prior", site=site)
    late = torch.linspace(-1e-7, 3e-7, len(known)).double()
    unknown = changed(known, y=delayed(known.y, known.subcarriers, late), h=delayed(known.h, known.subcarriers, late))
    assert error(model, unknown) < 1.6 * error(model, known)


def test_paths_move_and_new_ones_enter(street, site, tmp_path, monkeypatch):
    """Even where the site is believed blindly."""
    monkeypatch.setattr(remembered, "_as_a_stranger", lambda state: torch.tensor(-1e6))
    two = RememberedPaths.strongest(*(own[:, :2] for own in vars(site.paths).values()))
    turned = users(write_street(tmp_path / "turned.npz", 50, 0.03), 2, 20, count=8)
    cases = [(site, turned), (usbl.Site(site.gains, ARRAY, paths=two), users(street, 2, 20, count=8))]
    errors = [error(usbl.load_estimator("learned_prior", site=own), measurement) for own, measurement in cases]
    assert max(errors) < 0.01
    monkeypatch.setattr(layers, "_JITTER", 1e-6)
    assert error(usbl.load_estimator("learned_prior", site=site), turned) > 1.2 * errors[0]


def test_a_stranger_gets_the_answer_without_the_site(site, tmp_path):
    strangers = users(write_street(tmp_path / "other.npz", 50, 0.9), 2, 10, count=8)
    answers = [usbl.load_estimator("learned_prior", site=own)(strangers).channel for own in (site, None)]
    assert distance(*answers) < 1e-6


def test_no_answer_depends_on_its_batch_or_on_its_units(street, site):
    measurement, model = users(street, count=5), usbl.load_estimator("learned_prior", site=site)
    whole = model(measurement).channel
    assert distance(model(measurement[3]).channel, whole[3:4]) < 1e-4
    y = 1e-9 * measurement.y.index_fill(0, torch.tensor([0]), 0)
    faint = model(changed(measurement, y=y, noise_variance=1e-18 * measurement.noise_variance)).channel
    assert not faint[0].any() and distance(1e9 * faint[1:], whole[1:]) < 1e-4
    mirrored = changed(measurement, positions=-measurement.positions)  # the other phase sign
    assert error(model, mirrored) == pytest.approx(error(model, measurement), rel=0.1)


def test_many_captures_are_sampled_without_loss(street, site, tmp_path):
    many = usbl.Site.from_rays(write_street(tmp_path / "many.npz", 5000).part("train"), ARRAY)
    measurement = users(street, 6, ofdm=None, count=32)
    assert gain_db(many, measurement) > gain_db(site, measurement) - 0.5


def test_training_passes_through_the_site(street, site):
    measurement, model = users(street, count=4), usbl.load_estimator("learned_prior", layers=3, site=site)
    y = measurement.y.clone().requires_grad_()
    errors = usbl.nmse(model.requires_grad_().train()(changed(measurement, y=y)).channel, measurement.h)
    errors.mean().backward()
    assert errors.mean() < 0.6 * error(model.estimator.eval(), measurement)
    weights = torch.cat([own.grad.flatten() for own in model.parameters() if own.grad is not None])
    assert weights.isfinite().all() and weights.any() and y.grad.isfinite().all()
    step = 0.02 * y.grad / y.grad.abs().mean() * y.detach().abs().mean()
    assert error(model.eval(), changed(measurement, y=y.detach() - step)) < 0.95 * error(model, measurement)


def test_the_training_command_trains_on_the_site(street, site, tmp_path, capsys):
    """With the array learned too, the paths are saved with the model."""
    captures = users(street, 4, 15, ofdm=None, count=32)
    np.savez(tmp_path / "c.npz", **{key: getattr(captures, key) for key in ("y", "X", "h", "positions", "frequency")})
    site.save(tmp_path / "site.npz")
    options = ["recipe=finetune", f"captures={tmp_path}/c.npz", "layers=2", "batch_size=4", "trainer.max_steps=1"]
    options += ["learn_array=true", "+trainer.logger=false", "trainer.enable_progress_bar=false"]
    paths = [
        train(compose("train", *options, f"site={own}"), tmp_path / name)
        for name, own in (("alone", "null"), ("on_site", tmp_path / "site.npz"))
    ]
    alone, on_site = map(float, re.findall(r"step 1: validation loss (\S+) dB", capsys.readouterr().out))
    assert on_site < alone - 2 and torch.equal(usbl.load_estimator(paths[1]).site.paths.shares, site.paths.shares)


def test_another_carrier_names_what_no_longer_applies(street, site):
    faulty = usbl.Site(1j ** np.arange(24), ARRAY, delays=np.full(24, 1e-9), paths=site.paths)
    measurement = users(street, array=Array(ARRAY.positions, 3.3e9), count=2)
    with pytest.warns(UserWarning, match="still apply, but not its gains or delays"):
        answers = [usbl.load_estimator("learned_prior", site=own)(measurement).channel for own in (faulty, site)]
    assert distance(*answers) < 1e-10


@pytest.mark.parametrize("symbols", [[2], [2, 11]])
def test_sionnas_block_takes_a_site(symbols, street, site, sionna):
    from unfolded_sbl.sionna import ChannelEstimator

    grid = sionna.ofdm.ResourceGrid(14, 12, 480e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=symbols)
    h = users(street, ofdm=Ofdm(12, 480e3, squint=False), count=12).h[:, None, :, None]
    sent = sionna.ofdm.ResourceGridMapper(grid)(torch.zeros(1, 1, 1, grid.num_data_symbols, dtype=h.dtype))
    no = 10.0 * len(symbols)
    y = h * sent + no**0.5 * torch.randn(12, 1, 24, 14, 12, dtype=h.dtype, generator=rng())
    errors = []
    for own in (None, site):
        h_hat, err_var = ChannelEstimator(grid, ARRAY, use_data=False, site=own)(y, no)
        errors.append((h_hat[:, :, :, 0, 0] - h).abs().square().mean())
    assert errors[1] < 0.7 * errors[0] and 0.4 < err_var.mean() / errors[1] < 2.5, (errors, err_var.mean())
    with pytest.raises(usbl.InputError, match="needs the antenna_array"):
        ChannelEstimator(grid, site=site)


@pytest.mark.draws
def test_the_experiment(street, tmp_path, monkeypatch, perfect):
    small = [f"channel.path={street.path}", "array.columns=6", "array.rows=4", "capture.pilots=24", "trials=16"]
    small += ["capture.ofdm.subcarriers=8", "site_captures=[24]", "pilots=[4,6]", "+finetune.trainer.max_steps=1"]
    small += ["finetune.validation.pilots=[]", "+finetune.layers=2", "+finetune.batch_size=2"]
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", "experiment=site", *small, f"output_dir={tmp_path}"])
    evaluate.main()
    rows = [row for row in read_rows(tmp_path / "results.csv") if row["pilots"] == 6]
    nmse = {row["site"] or row["method"]: row["nmse"] for row in rows}
    alone = min(nmse["learned_prior"], nmse["fine-tuned"])
    assert max(nmse["with"], nmse["gmm"]) < 0.5 * alone and (tmp_path / "site.png").exists()
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", "experiment=site", f"channel.path={tmp_path}/none.npz"])
    with pytest.raises(SystemExit, match="sbl-trace"):
        evaluate.main()
