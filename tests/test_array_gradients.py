"""Gradients to the positions, to the places of an axis, and to an array's errors."""

import pytest
import torch
from helpers import changed, distance, error, rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.axes import Axis
from unfolded_sbl.channels import Clustered, Hardware, Ofdm, OnHardware, SphericalWaves


def assert_slope_is_exact(name, measure, start):
    """Along one random direction, against a central difference."""
    model = usbl.load_estimator(name, dtype=torch.complex128, layers=3, fallbacks=False)

    def loss(values):
        estimator, measurement = measure(model, values)
        return usbl.nmse(estimator(measurement).channel, measurement.h).log().sum()

    along, leaf = torch.randn(start.shape, generator=rng(), dtype=start.dtype), start.clone().requires_grad_()
    slope = (torch.autograd.grad(loss(leaf), leaf)[0] * along).sum()
    assert abs(slope) > 0.01
    difference = loss(start + 1e-7 * along) - loss(start - 1e-7 * along)
    assert slope.item() == pytest.approx(difference.item() / 2e-7, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("paper", {"array": ula(16)}),
        ("offgrid", {"array": ula(48), "pilots": 48, "pilot_kind": "identity"}),  # long enough for the short cuts
        ("learned_prior_uplink", {"array": ula(96)}),
        ("learned_prior", {"array": panel(5, 3)}),
        ("learned_prior", {"array": ula(6, polarisations=2), "pilots": 4, "ofdm": Ofdm(8, 2e7)}),
        ("learned_prior", {"array": ula(24, frequency=1e10), "source": SphericalWaves(1, 3, min_distance=1)}),
    ],
)
def test_gradients_reach_the_positions(name, options):
    given = simulate(count=1, snr_db=15, **{"pilots": 10} | options)
    if given.array.dimensions == 1:
        assert_slope_is_exact(name, lambda model, at: (model, changed(given, positions=at)), given.positions)
    else:  # new positions would turn the grid a little, and no gradient follows that
        still = torch.zeros_like(given.positions)
        assert_slope_is_exact(name, lambda model, by: (model, given.changed(array=given.array.moved(by))), still)


def test_gradients_reach_the_places_of_an_axis():
    places = (torch.arange(5.0).double()[:, None] - 2) / 2
    given = simulate(ula(8), 1, 6, 15, extra_axes=[Axis(places, [(-1, 1)], "own")], uplink=None)
    assert_slope_is_exact(
        "learned_prior", lambda model, at: (model, changed(given, extra_axes=[Axis(at, [(-1, 1)], "own")])), places
    )


def test_an_arrays_errors_are_trained_through_a_frozen_network():
    source = OnHardware(Clustered(1, 1), Hardware(0.5, 10, 0.04, 0.1))
    fit, test = (simulate(ula(8), 48, 6, 25, seed, source, uplink=None) for seed in (0, 1))
    errors = usbl.ArrayErrors(fit.array)
    model, optimiser = (
        usbl.load_estimator("learned_prior", layers=3, site=errors),
        torch.optim.Adam(errors.parameters(), 0.01),
    )
    assert [weight for weight in model.parameters() if weight.requires_grad] == list(errors.parameters())
    before = error(model, test)
    for _ in range(25):
        optimiser.zero_grad()
        usbl.nmse(model.train()(fit).channel, fit.h).log().mean().backward()
        optimiser.step()
    assert error(model.eval(), test) < 0.3 * before
    for site in (errors.site(), usbl.ArrayErrors(fit.array, errors.site())):
        assert (
            distance(usbl.load_estimator("learned_prior", layers=3, site=site)(test).channel, model(test).channel)
            < 1e-4
        )
