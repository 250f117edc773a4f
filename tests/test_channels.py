import math

import numpy as np
import pytest
import torch
from helpers import compose, distance, rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl import channels
from unfolded_sbl._base.config import CONF, build, read_yaml
from unfolded_sbl.arrays import panel, steering, ula
from unfolded_sbl.channels.sounding import draw_pilots
from unfolded_sbl.channels.source import seeded
from unfolded_sbl.evaluation.scenario import Scenario

RAYS = "90 1e-8 -50 0 0 30 0\n0 2e-8 -60 0 0 -10 20\n<ue>\n180 1e-8 -70 0 0 0 0\n"


def power(values):
    return float(values.abs().square().mean())


@pytest.fixture
def source(request, tmp_path):
    if request.param == "uma":
        request.getfixturevalue("sionna")
    (tmp_path / "rays.txt").write_text(RAYS)
    np.save(tmp_path / "h.npy", 1e-4 * simulate(count=50).h.numpy())
    return {
        "clustered": channels.Clustered,
        "scm": channels.UrbanMicro,
        "uma": channels.UrbanMacro,
        "varied": channels.VariedClusters,
        "rays": lambda: channels.RayTable(tmp_path / "rays.txt", split=None),
        "stored": lambda: channels.StoredChannels(tmp_path / "h.npy", split=None),
    }[request.param]()


@pytest.mark.parametrize("source", ["clustered", "scm", "uma", "varied", "rays", "stored"], indirect=True)
def test_unit_power_realised_snr_and_seeding(source):
    before = torch.get_rng_state()
    first, again, other = (simulate(count=300, snr_db=7, seed=seed, source=source, uplink=None) for seed in (0, 0, 1))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first.y, again.y) and not torch.equal(first.h, other.h)
    assert power(first.h) == pytest.approx(1, rel=0.08)
    noise = first.y - (first.X @ first.h[..., None])[..., 0]
    assert 10 * math.log10(power(first.X) / power(noise)) == pytest.approx(7, abs=0.2)


@pytest.mark.parametrize(
    "name",
    ["clustered", "scm", "varied", "diffuse", "laplacian", "paths", "spherical", "rays", "stored", "uma", "cdl", "tdl"],
)
def test_a_seed_draws_the_same_under_autocast_and_another_default_device(name, tmp_path, request):
    if name in ("uma", "cdl", "tdl"):
        request.getfixturevalue("sionna")
    (tmp_path / "rays.txt").write_text(RAYS)
    np.save(tmp_path / "h.npy", simulate(count=10).h.numpy())
    file = {"rays": {"path": tmp_path / "rays.txt"}, "stored": {"path": tmp_path / "h.npy"}}.get(name, {})

    array = ula(32)

    def drawn():
        source = build(read_yaml(CONF / "channel" / f"{name}.yaml") | file)
        ofdm = channels.Ofdm(4, 1e5) if name in ("clustered", "rays", "cdl", "tdl") else None
        return simulate(array, source=channels.OnHardware(source, channels.Hardware(1, 5)), ofdm=ofdm, uplink=None).y

    expected = drawn()
    with torch.device("meta"), torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(drawn(), expected)


def test_delays_in_nanoseconds_are_refused(tmp_path):
    (tmp_path / "rays.txt").write_text(RAYS.replace("2e-8", "20"))
    with pytest.raises(usbl.InputError, match="line 2: the delay is 20; it must be in seconds"):
        channels.RayTable(tmp_path / "rays.txt")


def test_clusters_have_the_papers_spreads():
    rays = channels.Clustered().rays(ula(8), 4000, rng())
    angles = rays.directions[..., 0].asin().rad2deg().reshape(-1, 3, 10)
    assert 49 < angles.abs().max() <= 50
    assert (angles.amax(2) - angles.amin(2)).max() <= 20
    assert float(angles.var(2).mean()) == pytest.approx(20**2 / 12, rel=0.02)
    assert float(angles.var()) == pytest.approx((80**2 + 20**2) / 12, rel=0.03)


def test_scm_has_the_standards_spreads():
    rays = channels.UrbanMicro(sector_deg=0).rays(ula(8), 3000, rng())
    angles, powers = rays.directions[..., 0].asin().rad2deg(), rays.powers
    assert float(angles.reshape(-1, 6, 20).std(2, correction=0).mean()) == pytest.approx(5, abs=0.01)
    spread = ((powers * angles**2).sum(1) - (powers * angles).sum(1) ** 2).sqrt()
    assert float(spread.mean()) == pytest.approx(19, abs=1)  # TR 25.996, Table 5.1
    with pytest.raises(usbl.InputError, match="linear array"):
        channels.UrbanMicro().draw(panel(4, 4), 1, rng())


def test_uma_has_the_azimuth_spread_of_tr_36_873(sionna):
    level = channels.UrbanMacro("level").rays(panel(4, 4), 400, rng())
    upright = channels.UrbanMacro().rays(panel(4, 4), 400, rng())
    mean = (level.powers * torch.polar(torch.ones(()), torch.atan2(*level.directions.unbind(-1)))).sum(1)
    spread = (-2 * mean.abs().log()).sqrt().rad2deg()
    assert float(spread.log10().mean()) == pytest.approx(1.41, abs=0.08)  # Table 7.3-6
    assert mean.angle().abs().median() < math.radians(45)  # users lie in front of the panel
    assert -0.3 < (upright.powers * upright.directions[..., 1]).sum(1).mean() < -0.05  # and below it
    torch.testing.assert_close(upright.directions[..., 0], level.directions[..., 0])


def test_the_uplink_shares_directions_but_not_gains():
    array, source = ula(32), channels.Clustered(2, 2)
    drawn = source.draw(array, 500, rng(), uplink_frequency=1.5e9)
    gains = []
    for channel, frequency in ((drawn.downlink, None), (drawn.uplink, 1.5e9)):
        atoms = steering(array.in_wavelengths(frequency), drawn.rays.directions.double()).mT
        gains.append(torch.linalg.pinv(atoms, rtol=1e-6) @ channel.to(atoms))
        assert distance(atoms @ gains[-1], channel) < 1e-8
    assert (gains[0].sgn() * gains[1].sgn().conj()).mean().abs() < 0.07


@pytest.mark.parametrize(("pilots", "offset_db"), [(10, 0), (16, -3)])
def test_multi_user_least_squares_leaves_the_expected_noise(pilots, offset_db):
    true = simulate(count=205).h
    estimate = channels.Uplink(pilots=pilots, snr_offset_db=offset_db).least_squares(
        true, torch.full((205,), 0.1), rng()
    )
    assert power(estimate - true) == pytest.approx(0.1 / pilots / 10 ** (offset_db / 10), rel=0.05)
    with pytest.raises(usbl.InputError, match="at least 10"):
        channels.Uplink(pilots=9)


def test_asking_for_the_uplink_leaves_the_downlink_alone():
    assert torch.equal(simulate().y, simulate(uplink=None).y)


def test_pilot_kinds():
    dft, qpsk = (draw_pilots(kind, 3, 8, 20, rng()) for kind in ("dft", "qpsk"))
    np.testing.assert_allclose(dft @ dft.mH, 20 * np.tile(np.eye(8), (3, 1, 1)), atol=1e-4)
    np.testing.assert_allclose(qpsk**4, -1, atol=1e-5)


def test_purposes_never_share_a_stream():
    draws = {
        float(torch.rand((), generator=seeded(0, purpose, 0))) for purpose in ("train", "validate", "evaluate", "fit")
    }
    assert len(draws) == 4


def test_a_ray_table_gives_the_traced_channel(tmp_path):
    (tmp_path / "rays.txt").write_text(RAYS)
    drawn = channels.RayTable(tmp_path / "rays.txt", split=None).draw(ula(8), 2, rng()).downlink[..., 0].numpy()
    phase = -1j * np.pi * np.arange(8)
    first = 1j * np.exp(phase * 0.5) + 10**-0.5 * np.exp(phase * np.cos(np.radians(20)) * np.sin(np.radians(-10)))
    for expected in (first / np.sqrt(np.mean(abs(first) ** 2)), -np.ones(8)):
        assert np.abs(drawn - expected).max(1).min() < 1e-5
    (tmp_path / "rays.txt").write_text(RAYS + "1 2 3\n")
    with pytest.raises(usbl.InputError, match="line 5"):
        channels.RayTable(tmp_path / "rays.txt")


def test_stored_parts_share_no_user(tmp_path):
    np.save(tmp_path / "h.npy", np.vstack([simulate(count=40).h.numpy(), np.zeros((5, 32))]))
    source = channels.StoredChannels(tmp_path / "h.npy")
    parts = [source.part(purpose).draw(ula(32), 60, rng()).downlink for purpose in ("train", "validate", "evaluate")]
    users = [set(part[:, 0, 0].tolist()) for part in parts]
    assert [len(part) for part in users] == [28, 4, 8] and len(set.union(*users)) == 40


@pytest.mark.parametrize("kind", ["ula", "irregular", "panel", "circular", "scattered"])
def test_random_arrays_stay_in_their_range(kind):
    arrays = [channels.RandomArray(kind, [20, 60]).draw(rng(seed)) for seed in range(10)]
    assert all(16 <= array.antennas <= 66 for array in arrays) and len({array.antennas for array in arrays}) > 3
    assert {array.dimensions for array in arrays} == {1 if kind in ("ula", "irregular") else 2}


def test_draws_in_turn_reach_every_user(tmp_path):
    np.save(tmp_path / "h.npy", simulate(count=600).h.numpy())
    stored = ["channel=stored", f"channel.path={tmp_path}/h.npy", "channel.split=null", "array.antennas=32"]
    scenario = Scenario(compose("evaluate", *stored, "pilots=4", "trials=600", "training_channels=600"))
    evaluated = torch.cat([batch.h for batch in scenario.measurements()])
    assert len(set(evaluated[:, 0].tolist())) == len(set(scenario.training_channels()[:, 0].tolist())) == 600


def test_zenith_angles_are_not_taken_for_elevations(tmp_path):
    (tmp_path / "rays.txt").write_text(RAYS + "0 1e-7 -80 0 0 25 105\n")
    with pytest.raises(usbl.InputError, match=r"line 5: an elevation of 105.*zenith"):
        channels.RayTable(tmp_path / "rays.txt")


def test_uma_leaves_sionnas_streams_alone(sionna):
    def draws(between):
        sionna.config.seed = 7
        first = torch.rand(2, generator=sionna.config.torch_rng()), sionna.config.np_rng.random()
        between()
        second = torch.rand(2, generator=sionna.config.torch_rng()), sionna.config.np_rng.random()
        return [*first[0].tolist(), *second[0].tolist(), first[1], second[1], sionna.config.seed]

    assert draws(lambda: channels.UrbanMacro().rays(ula(8), 2, rng())) == draws(lambda: None)


def test_a_pool_of_uma_users_is_for_training_alone(sionna):
    source = channels.UrbanMacro(pool=4)
    trained, validated = (
        set(source.part(purpose).rays(ula(8), 30, rng()).powers[:, 0].tolist()) for purpose in ("train", "validate")
    )
    assert len(trained) == 4 and len(validated) == 30 and not trained & validated


def test_uncorrelated_antennas_of_a_panel_share_only_their_delays():
    source = channels.VariedScenes(20, uncorrelated=True)
    measurement = simulate(panel(2, 2), 400, 4, source=source, ofdm=channels.Ofdm(4, 1e6), uplink=None)
    h = measurement.h.transpose(0, 1).flatten(1)
    assert measurement.array is None and (h @ h.mH / h.shape[1] - torch.eye(4)).abs().max() < 0.15
