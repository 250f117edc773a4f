"""Any pattern of pilots, the ranges that it allows, and a sweep that looks for wrong answers."""

import warnings

import numpy as np
import pytest
import scenes
import torch
from apertures import normal
from helpers import changed, distance, error, simulate

import unfolded_sbl as usbl
from unfolded_sbl.axes import Axis, Streams
from unfolded_sbl.channels import Clustered, Motion, Ofdm

NETWORK = usbl.load_estimator("learned_prior").requires_grad_(False)
STEPS = np.arange(48)


@pytest.mark.parametrize("seed", range(36))
def test_a_random_scene_is_answered_rightly(seed):
    scene = scenes.drawn(seed)
    with warnings.catch_warnings(action="ignore"):  # some patterns have their aliases named
        estimate = NETWORK(usbl.Measurement(**scene.arguments))
    error = usbl.nmse(estimate.channel, scene.h)
    assert error <= usbl.nmse(scene.least_squares, scene.h) and error <= 10 * estimate.expected_nmse


def ranges(y=None, X=None, tones=STEPS, times=None, **more):
    """The lengths of the default ranges, in units of 1 over the step of the samples."""
    y = np.ones((1, 1, *([] if times is None else [len(times)]), len(tones))) if y is None else y
    measurement = usbl.Measurement(y, X, subcarriers=tones * 1e5, times=None if times is None else times * 1e-3, **more)
    units = {"dopplers": 1e-3, "delays": 1e5}
    return [axis.window * units[axis.name] for axis in measurement.aperture().axes if axis.name in units]


def test_a_range_ends_at_the_first_alias():
    random, shifts = np.random.default_rng(0), np.exp(2j * np.pi * np.outer(STEPS, np.arange(4)) / 4)
    code = np.stack([np.ones(48), (-1.0) ** STEPS], 1)[:, None]
    hops = np.arange(8)[:, None] % 4 == STEPS // 12
    for found, expected in [
        (ranges(times=np.arange(16) + 0.005 * random.normal(size=16)), [1, 1]),  # jitter
        (ranges(times=(np.arange(8)[:, None] + [0, 0.035]).ravel()), [1, 1]),  # bursts
        (ranges(tones=np.delete(STEPS, [5, 6, 20, 33]) * 2), [0.5]),  # a comb with holes
        (ranges(tones=np.r_[:16, 400:416]), [1]),  # two bands, whose fringes are no alias of this kind
        (ranges(X=shifts[None, :, None]), [0.25]),
        (ranges(X=shifts[None, :32, None], tones=STEPS[:32], positions=usbl.arrays.ula(4)), [0.25]),
        (ranges(np.ones((1, 1, 1, 48)), extra_axes=[Streams(2, code)]), [0.5]),
        (ranges(X=normal(random, 1, 48, 1, 16)), [1]),  # pilots that are alike only by chance
        (ranges(times=np.arange(8), sounded=hops), [0.25, 1]),
    ]:
        assert found == pytest.approx(expected, rel=0.02)


def two_paths(at, values, wanted, name):
    """Along subcarriers or times, at a line of 8. Returns the estimate's error."""
    sign, steering = -1 if name == "subcarriers" else 1, np.exp(-1j * np.pi * np.outer(np.arange(8), [0.3, -0.5]))
    h, y = (((steering * [1, 0.7j]) @ np.exp(2j * np.pi * sign * np.outer(values, own)))[None] for own in (wanted, at))
    y = y + 0.03 * normal(np.random.default_rng(0), *y.shape)
    measurement = usbl.Measurement(y, None, usbl.arrays.ula(8), squint=False, **{name: at, f"output_{name}": wanted})
    return float(usbl.nmse(NETWORK(measurement).channel, h))


@pytest.mark.filterwarnings("error")
def test_paths_within_the_default_range_stay_there_and_those_beyond_an_inexact_alias_are_found():
    assert two_paths(STEPS * 1e5, [1e-6, 6.9e-6], STEPS * 1e5 + 5e4, "subcarriers") < 1e-3
    pairs = (np.arange(8)[:, None] * 2e-3 + [0, 1e-4]).ravel()
    assert two_paths(pairs, [40, 570], np.linspace(0, 0.014, 21), "times") < 1e-3


def test_an_alias_that_cannot_be_excluded_is_named():
    with pytest.warns(UserWarning, match="come in bunches"):
        two_paths(np.r_[:16, 400:416] * 120e3, [1e-7, 4e-7], np.linspace(0, 4e7, 9), "subcarriers")
    with pytest.warns(UserWarning, match="taken to come early"):
        two_paths(STEPS * 1e5, [7.5e-6, 7.9e-6], STEPS * 1e5 + 5e4, "subcarriers")
    shifts = np.exp(2j * np.pi * np.outer(STEPS, np.arange(4)) / 4)[None, :, None]
    with pytest.warns(UserWarning, match="mistake delays that differ by 2.5e-06"):
        NETWORK(usbl.Measurement(np.ones((1, 1, 48)), shifts, subcarriers=1e5, delay_range=(0, 9e-6)))


def test_pilots_that_confuse_a_direction_with_a_doppler_shift_predict_that():
    in_turn = np.eye(4)[None, :, None, None]  # each antenna is sounded once
    y = np.exp(-1j * np.arange(4))[:, None] * np.exp(-0.5j * np.arange(16)) + 0.03 * normal(
        np.random.default_rng(0), 4, 16
    )
    band = {"subcarriers": 1e5, "squint": False, "noise_variance": 1e-3}
    assert NETWORK(usbl.Measurement(y[None, None], in_turn, usbl.arrays.ula(4), times=1e-3, **band)).expected_nmse > 0.1


def hopping(**motion):
    link = {"ofdm": Ofdm(32, 2e5), "motion": Motion(8, speed_kmh=3, **motion), "snr_reference": "entry"}
    return simulate(usbl.arrays.ula(6), 2, 4, 20, source=Clustered(2, 1), uplink=None, blind=False, **link)


@pytest.mark.parametrize("motion", [{"hops": 4}, {"vary_pilots": True}, {"hops": 2, "vary_pilots": True}])
def test_simulated_patterns_come_near_the_oracle(motion):
    measurement = hopping(**motion)
    floor = error(usbl.load_estimator("oracle"), measurement)
    for model in (NETWORK, usbl.load_estimator("nomp"), usbl.load_estimator("crb")):
        assert 0.5 * floor < error(model, measurement) < 20 * floor < 0.02
    assert usbl.check_fit(NETWORK, measurement).warning is None


def test_entries_that_were_not_sounded_are_not_read():
    measurement = hopping(hops=4)
    expected = NETWORK(measurement).channel
    junk = changed(measurement, y=measurement.y.masked_fill(~measurement.sounded, torch.nan))
    assert torch.equal(NETWORK(junk).channel, expected)
    assert torch.equal(NETWORK(changed(measurement, sounded=None)).channel, expected)
    least_squares = usbl.load_estimator("ls")
    assert distance(least_squares(junk).channel, least_squares(measurement).channel) == 0
    with pytest.raises(usbl.InputError, match="neither pilots that differ by sounding"):
        least_squares(hopping(vary_pilots=True))


def test_a_reflecting_surface_needs_no_subclass():
    patterns = np.exp(2j * np.pi * np.random.default_rng(0).random((12, 32))) / 32**0.5
    surface = Axis((np.arange(32) - 15.5)[:, None] / 2, [(-1.0, 1.0)], "surface", sensing=patterns)
    measurement = simulate(usbl.arrays.ula(8), 2, 8, 10, source=Clustered(2, 1), uplink=None, extra_axes=[surface])
    assert measurement.y.shape == (2, 8, 12) and measurement.h.shape == (2, 8, 32)
    assert error(NETWORK, measurement) < 0.005 and usbl.check_fit(NETWORK, measurement).warning is None


def test_the_check_takes_an_axis_that_is_wanted_elsewhere():
    class Doubled(Axis):
        def wanted(self):
            return self.changed(places=torch.cat([self.places, self.places + 0.25]))

    axis = Doubled((torch.arange(12) - 5.5)[:, None] / 2, [(-1.0, 1.0)], "own")
    y = axis.response(torch.tensor([[0.3]])).expand(1, 16, 12) + 0.1 * normal(np.random.default_rng(0), 1, 16, 12)
    assert usbl.check_fit(NETWORK, usbl.Measurement(y, None, usbl.arrays.ula(16), extra_axes=[axis])).error < 0.05


def own_axis(**attributes):
    return Axis(torch.arange(6.0)[:, None] - 2.5, [(-0.5, 0.5)], "own").changed(**attributes)


@pytest.mark.parametrize(
    ("shape", "arguments", "message"),
    [
        ((3, 6), {"times": 1e-3, "subcarriers": 1e5, "sounded": np.ones((6, 3))}, r"calls for \[6\] or \[3, 6\]"),
        ((6,), {"subcarriers": 1e5, "sounded": [0, 2, 4, 5, 1, 3]}, "not indices"),
        ((6,), {"subcarriers": 1e5, "sounded": [False] * 6}, "false everywhere"),
        ((), {"sounded": [True]}, "needs subcarriers or times"),
        ((6,), {"extra_axes": [own_axis(ratios=torch.ones(6))]}, "squint only along subcarriers"),
        ((6,), {"extra_axes": [own_axis(squints=True)]}, "must override retuned"),
        ((1, 6), {"subcarriers": 1e5, "extra_axes": [Streams(2, np.ones((5, 1, 2)))]}, r"starts with the shape \[5\]"),
        ((16,), {"times": np.r_[np.arange(15) * 1e-3, 3600]}, "look for a stray one"),
        ((2,), {"user_beams": np.ones((2, 40000))}, "mix 40000 gains"),
    ],
)
def test_what_cannot_serve_is_refused(shape, arguments, message):
    y = normal(np.random.default_rng(0), 1, 20, *shape)
    with pytest.raises(usbl.InputError, match=message):
        NETWORK(usbl.Measurement(y, None, usbl.arrays.ula(20), **arguments))


def test_a_long_series_is_scanned_by_an_fft_as_a_short_one_is_by_a_matrix():
    times = np.arange(300) * 1e-3
    axis = usbl.Measurement(np.ones((1, 1, 300)), times=times).aperture().axes[1]
    line, values = torch.linspace(-0.5, 0.5, 602).double()[:-1] + 0.5 / 601, torch.randn(2, 300, dtype=torch.complex128)
    exact = Axis.scanner(axis, [line], values)(values)
    torch.testing.assert_close(axis.scanner([line], values)(values).abs(), exact.abs(), atol=1e-2, rtol=0)
