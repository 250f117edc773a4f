"""Each public call gives on another device what it gives on the CPU. These tests need SBL_DEVICE; see on_device.py."""

import copy
import gc
import math

import numpy as np
import pytest
import torch
from apertures import SINGLES, case
from helpers import distance, rng, simulate
from on_device import DEVICE
from test_properties import NAMES, WORKING_SETS, load
from test_sites import captures, hasty, quick  # noqa: F401

import unfolded_sbl as usbl
from unfolded_sbl._base.constants import constant
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.channels import Motion, Ofdm
from unfolded_sbl.channels.source import complex_normal
from unfolded_sbl.feedback import ETypeII, PathReport, TypeI, precode, sum_rate
from unfolded_sbl.training.loss import nmse_loss

phy = pytest.importorskip("sionna.phy")
from unfolded_sbl.sionna import ChannelEstimator  # noqa: E402
from unfolded_sbl.sionna.pusch import CARRIER, PuschLink  # noqa: E402

WHERE = str(torch.zeros(1, device=DEVICE).device)
RAW = {"pilot_kind": "identity", "uplink": None}
LINKS = {"line": {}, "band": {"ofdm": Ofdm(100, 1e5), "motion": Motion(3), "array": ula(8), "pilots": 4}}
PLANNED = dict.fromkeys([*SINGLES, *WORKING_SETS, "raw+observations+time+band"])
MIXED_GAINS = ("polarised+band", "line+polarised user", "unknown+time")
cuda_only = pytest.mark.skipif(not WHERE.startswith("cuda"), reason="only CUDA has graphs")


def in_db(channel, truth):
    return 10 * math.log10(usbl.nmse(channel.detach().cpu(), truth).mean())


def on_both(model, measurement):
    """The estimates of the CPU and of the device. Calling `forward` keeps the first on the CPU."""
    with torch.no_grad():
        ours, theirs = model.forward(measurement), copy.deepcopy(model).to(DEVICE)(measurement.to(DEVICE))
    assert ours.channel.is_cpu and str(theirs.channel.device) == WHERE
    return ours, theirs


def assert_agreement(model, measurement):
    ours, theirs = on_both(model, measurement)
    assert in_db(theirs.channel, measurement.h) == pytest.approx(in_db(ours.channel, measurement.h), abs=0.2)


@pytest.mark.parametrize("name", [*NAMES, "crb"])
def test_every_estimator(name):
    assert_agreement(load(name, ula(32), torch.complex64), simulate(pilots=20))


@pytest.mark.parametrize("axes", dict.fromkeys(SINGLES + WORKING_SETS))
@pytest.mark.parametrize("name", ["offgrid", "learned_prior", "nomp"])
def test_every_axis(name, axes):
    assert_agreement(usbl.load_estimator(name, dtype=torch.complex128), case(axes))


@pytest.mark.parametrize("name", ["delay_profile", "aligned_mean", "held", "prony", "oracle", "ls"])
def test_the_baselines_of_a_band(name):
    assert_agreement(usbl.load_estimator(name), simulate(ula(4), 2, 4, ofdm=Ofdm(32, 1e5), motion=Motion(8), **RAW))


@pytest.mark.parametrize("name", ["root_music", "esprit"])
def test_the_subspace_methods(name):
    assert_agreement(usbl.load_estimator(name), simulate(ula(12), 2, 12, observations=20, **RAW))


@pytest.mark.parametrize(("name", "link"), [("offgrid", "line"), ("learned_prior", "band")])
def test_masking_finished_channels_changes_no_result(name, link):
    measurement = simulate(count=5, snr_db=torch.linspace(0, 20, 5), uplink=None, **LINKS[link])
    ours, theirs = on_both(usbl.load_estimator(name, dtype=torch.complex128, fallbacks=False), measurement)
    assert len(ours.layers.unique()) > 1 and torch.equal(theirs.layers.cpu(), ours.layers)
    assert usbl.nmse(theirs.channel.cpu(), ours.channel).max() < 1e-9


def planned(name, axes):
    """A plan on the device, and its y."""
    measurement = case(axes).to(DEVICE)
    return usbl.load_estimator(name, layers=3).to(DEVICE).plan(measurement), measurement.y


@pytest.mark.skipif(DEVICE != "simulated", reason="only the simulated device counts its transfers")
@pytest.mark.parametrize("axes", PLANNED)
@pytest.mark.parametrize("name", ["offgrid", "learned_prior"])
def test_a_plan_neither_uploads_nor_downloads(name, axes):
    from simulated_device import transfers

    plan, y = planned(name, axes)
    plan(y)  # which puts the constants on the device
    transfers.clear()
    plan(y)
    assert transfers.total() == 0


@cuda_only
@pytest.mark.parametrize("axes", PLANNED)
@pytest.mark.parametrize("name", ["offgrid", "learned_prior"])
def test_a_captured_plan_gives_the_plans_answers(name, axes):
    plan, y = planned(name, axes)
    if name == "offgrid" and axes in MIXED_GAINS:
        with pytest.raises(usbl.InputError, match="mix several gains"):
            plan.captured(y)
        return
    replay, inputs = plan.captured(y), [y, 3 * y.conj()]
    assert max(map(distance, [replay(own) for own in inputs], map(plan, inputs))) < 1e-6


@cuda_only
def test_a_captured_plan_follows_the_weights_and_outlives_its_plan():
    plan, y = planned("learned_prior", "line")
    replay, before = plan.captured(y), plan(y)
    for weight in plan.parameters():
        weight.data.mul_(0.8)
    expected = plan(y)
    del plan
    for value in range(1000):  # these push the graph's constants out of the cache, and take their memory
        constant([value + 0.5], y.real)
    gc.collect()
    _litter = [torch.full((2**power,), torch.nan, device=DEVICE) for power in range(18) for _ in range(100)]
    assert distance(replay(y), expected) < 1e-9 < distance(before, expected)


@cuda_only
def test_what_a_graph_cannot_serve_is_refused():
    (plan, y), (as_printed, _) = planned("offgrid", "line"), planned("paper", "line")
    replay = plan.captured(y)
    for call, message in [
        (lambda: as_printed.captured(y), "waits for the device"),
        (lambda: replay(y[:, 1:]), "was captured for"),
        (lambda: replay(y.cpu()), "on cpu"),
        (lambda: replay(y.clone().requires_grad_()), "no gradients"),
    ]:
        with pytest.raises(usbl.InputError, match=message):
            call()
    assert distance(replay(y), plan(y)) < 1e-9


@cuda_only
def test_a_batch_that_the_gpu_cannot_hold_gets_one_line(command):
    batch = simulate(ula(256), 256, 128, uplink=None)
    np.savez("in.npz", y=batch.y, X=batch.X, positions=batch.positions, frequency=batch.frequency)
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(1e-4)
    try:
        with pytest.raises(SystemExit, match="out of memory; take fewer channels"):
            command("in.npz", "out.npz", "--device", DEVICE)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)


def test_paths_and_the_check():
    measurement, model = simulate(count=2, pilots=24, snr_db=20, uplink=None), quick()
    ours, theirs = usbl.find_paths(measurement), usbl.find_paths(measurement.to(DEVICE))
    assert torch.equal(theirs.count.cpu(), ours.count)
    rebuilt = in_db(theirs.channel(measurement.to(DEVICE)), measurement.h)
    assert rebuilt == pytest.approx(in_db(ours.channel(measurement), measurement.h), abs=0.2)
    expected = str(usbl.check_fit(model.forward, measurement))
    assert str(usbl.check_fit(model.to(DEVICE), measurement.to(DEVICE))) == expected


def test_a_calibration(hasty):  # noqa: F811
    ours = usbl.calibrate(captures(), quick()).site
    theirs = usbl.calibrate(captures().to(DEVICE), quick().to(DEVICE)).site
    test = captures(16, 1)
    expected = in_db(quick(site=ours).forward(test).channel, test.h)
    assert in_db(quick(site=theirs).to(DEVICE)(test.to(DEVICE)).channel, test.h) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(
    ("ports", "positions", "array"), [((0, 2), 2, None), ((0, 1), 1, None), ((0, 1, 2, 3), 2, ula(4, 0.5, CARRIER))]
)
def test_the_sionna_block(ports, positions, array):
    phy.config.seed = 0
    here, there = (PuschLink(ports, 6, device, positions=positions) for device in ("cpu", WHERE))
    slots = here.send(2, 8)
    with torch.no_grad():
        ours, _ = ChannelEstimator(here.grid, array, device="cpu")(slots.y, slots.no)
        theirs, variance = ChannelEstimator(there.grid, array, device=WHERE)(slots.y.to(DEVICE), slots.no.to(DEVICE))
    assert str(theirs.device) == str(variance.device) == WHERE
    assert in_db(theirs, slots.h) == pytest.approx(in_db(ours, slots.h), abs=0.2)


@pytest.mark.parametrize("make", [TypeI, lambda *sizes: ETypeII(*sizes, 2), lambda *sizes: PathReport(*sizes, 60)])
def test_feedback(make):
    report, h = make(panel(4, 2, polarisations=2), 4), complex_normal((4, 16, 1, 4), rng())
    bits = report.encode(h.to(DEVICE))
    assert torch.equal(bits.cpu(), report.encode(h)) and str(report.decode(bits).device) == WHERE
    torch.testing.assert_close(report.decode(bits).cpu(), report.decode(bits.cpu()))


def test_the_sum_rate():
    h = complex_normal((3, 2, 8), rng())
    ours, theirs = (sum_rate(values, precode(values, 10), 10) for values in (h, h.to(DEVICE)))
    torch.testing.assert_close(theirs.cpu(), ours)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("name", ["learned_step", "learned_prior"])
def test_the_gradient_of_training(name, link):
    measurement, gradients = simulate(count=2, uplink=None, **LINKS[link]), []
    for device in ("cpu", DEVICE):
        model = usbl.load_estimator(name, dtype=torch.complex128).with_depth(3).to(device).train().requires_grad_()
        batch = measurement.to(device)
        nmse_loss(model.forward(batch), batch.h, 0).backward()
        gradients.append(torch.cat([p.grad.cpu().flatten() for p in model.parameters() if p.grad is not None]))
    assert gradients[0].norm() > 0 and (gradients[1] - gradients[0]).norm() < 1e-4 * gradients[0].norm()
