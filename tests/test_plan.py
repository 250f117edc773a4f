"""`model.plan`: the same answer as the estimator, under torch's transforms."""

import pytest
import torch
from helpers import changed, distance, rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.channels import Clustered, Motion, Ofdm


def with_gaps(measurement):
    """A combiner to whiten, and one channel with a comb of its own."""
    y = measurement.y.clone()
    y[0, ..., ::2] = 0
    return changed(measurement, y=y, combiner=True)


BAND = {"ofdm": Ofdm(12, 1e5), "uplink": None}
CASES = {
    "paper": ("paper", lambda: simulate(ula(16), 2, 10)),
    "line": ("offgrid", lambda: simulate(ula(48), 2, 20, 60, blind=False)),
    "panel": ("learned_prior", lambda: simulate(panel(4, 3), 2, 8)),
    "uplink": ("offgrid_uplink", lambda: simulate(ula(48), 2, 10)),
    "working set": ("offgrid", lambda: with_gaps(simulate(ula(6), 2, 4, **BAND))),
    "prediction": ("learned_prior", lambda: simulate(ula(4), 2, 3, motion=Motion(4, ahead=1e-3), **BAND)),
}


def planned(case, layers=2, dtype=torch.complex128):
    """The estimator, its plan, a measurement other than the planned one, and the plan's arguments for it."""
    name, make = CASES[case]
    model, measurement = usbl.load_estimator(name, layers=layers, fallbacks=False, dtype=dtype), make()
    change = 1 + 0.3 * torch.randn(measurement.y.shape, generator=rng(), dtype=dtype)
    other = measurement.changed(y=5 * measurement.y * change)
    return model, model.plan(measurement), other, [other.y, other.h_uplink][: 1 + bool(model.needs)]


@pytest.mark.parametrize("case", CASES)
def test_a_plan_gives_the_estimators_answer_and_gradient_and_maps_over_a_further_axis(case):
    model, plan, measurement, (y, *uplink) = planned(case)
    leaf = y.clone().requires_grad_()
    expected = model(measurement.changed(y=leaf)).channel
    assert distance(plan(y, *uplink), expected) < 1e-12

    gradient = torch.func.grad(lambda y: plan(y, *uplink).abs().sum())(y)
    heard = y != 0
    assert distance(gradient * heard, torch.autograd.grad(expected.abs().sum(), leaf)[0] * heard) < 1e-9

    mapped = torch.vmap(lambda y: plan(y, *uplink))(torch.stack([y, y.conj()]))
    assert distance(mapped[0], expected) < 1e-12 and distance(mapped[1], plan(y.conj(), *uplink)) < 1e-12


def test_a_plan_holds_as_many_paths_as_its_estimator():
    model = usbl.load_estimator("learned_prior", layers=8, fallbacks=False)
    measurement = simulate(ula(16), 1, 16, 40, source=Clustered(40, 2), ofdm=Ofdm(48, 1e6), uplink=None)
    estimate = model(measurement)
    assert estimate.gains.shape[1] > 100 and distance(model.plan(measurement)(measurement.y), estimate.channel) < 1e-4


@pytest.mark.parametrize("case", ["panel", "working set"])
def test_a_plan_is_exported_and_compiled_whole(case):
    model, plan, _, (y,) = planned(case, 1, torch.complex64)
    assert distance(torch.export.export(plan, (torch.ones_like(y),)).module()(y), plan(y)) < 1e-9
    compiled = torch.compile(plan, fullgraph=True, backend="aot_eager")
    leaves = [y.requires_grad_(), *model.requires_grad_().parameters()]
    found, expected = (
        (h, *torch.autograd.grad(h.abs().sum(), leaves, materialize_grads=True)) for h in (compiled(y), plan(y))
    )
    torch.testing.assert_close(found, expected, rtol=1e-2, atol=1e-3)


def test_a_plan_trains_the_estimators_own_weights():
    model, measurement = usbl.load_estimator("learned_step", layers=2, fallbacks=False), simulate(count=2)
    plan = model.plan(measurement)
    weights = list(model.requires_grad_().parameters())
    assert set(plan.parameters()) == set(weights)
    answers = plan(measurement.y), model(measurement).channel
    found, expected = (torch.autograd.grad(usbl.nmse(answer, measurement.h).sum(), weights) for answer in answers)
    torch.testing.assert_close(found, expected, rtol=1e-2, atol=1e-5)
    with torch.autocast("cpu"):
        assert torch.equal(plan(measurement.y), answers[0])


def test_what_a_plan_cannot_serve_is_refused():
    model, plan, measurement, (y,) = planned("line", 1)
    packets = usbl.Measurement(torch.ones(1, 2, 4, 8), times=1e-3, subcarriers=1e5, synchronised=False)
    for call, message in [
        (lambda: plan(y[:1]), r"shape \[2, 20\], not \[1, 20\]"),
        (lambda: plan(y.numpy()), "as a tensor"),
        (lambda: plan(y, y), "this plan takes y$"),
        (lambda: plan.captured(y), "on a CUDA device, not on cpu"),
        (lambda: model.plan(packets), "cannot align"),
        (lambda: model.plan(measurement.changed(X=measurement.X.clone().requires_grad_())), "detach the pilots"),
        (lambda: torch.func.grad(lambda y: model(changed(measurement, y=y)).channel.abs().sum())(y), "model.plan"),
    ]:
        with pytest.raises(usbl.InputError, match=message):
            call()
