"""Captures as cards and radios dump them: unused bins, the FFT's order, numbers without a phase, and copies."""

import numpy as np
import pytest
import scipy.io

import unfolded_sbl as usbl
from unfolded_sbl.checks.subcarrier_detection import listed, read_bins
from unfolded_sbl.io.positions import read_positions

SPACING = 312.5e3


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def response(tones, *shape):
    return normal(*shape, 3) @ np.exp(-2j * np.pi * np.outer([40e-9, 110e-9, 260e-9], tones) * SPACING) / 3**0.5


@pytest.mark.parametrize(("count", "first", "last"), [(64, 1, 28), (128, 2, 58), (256, 2, 122), (256, 3, 122)])
def test_the_ffts_order_shows_at_every_width(count, first, last):
    tones = np.fft.fftfreq(count, 1 / count)
    used = (abs(tones) >= first) & (abs(tones) <= last)
    y = response(tones, 8, 2) * used + 0.1 * normal(8, 2, count, seed=1)
    as_saved, shifted = (read_bins(usbl.Measurement(own, subcarriers=SPACING)) for own in (y, np.fft.fftshift(y, 2)))
    assert as_saved == (np.flatnonzero(~used).tolist(), True, []) and shifted.fft_order is False


def test_an_order_that_the_noise_hides_is_left_in_doubt():
    tones = np.fft.fftfreq(128, 1 / 128)
    y = response(tones, 8, 2) * (abs(tones) <= 58) + 0.35 * normal(8, 2, 128, seed=1)
    orders = [read_bins(usbl.Measurement(own, subcarriers=SPACING)).fft_order for own in (y, np.fft.fftshift(y, 2))]
    assert orders == [None, False]


def test_a_narrow_frame_in_a_wide_capture_is_kept(command):
    used = np.isin(np.arange(256), np.r_[134:160, 161:187])
    h = response(np.arange(256), 4) * used
    y = h + 0.03 * normal(4, 256, seed=1)
    y[:, [0, 1, 128, 129, 131]] = [12, 30j, 4, -9j, 7]
    np.savez("in.npz", csi=y)
    printed = command("in.npz", "out.npz", "--subcarriers", SPACING, "--axes", "y=BK")
    estimate = np.load("out.npz")["h"]
    assert "0-133, 160, 187-255" in printed.out and not printed.err
    assert np.mean(abs(estimate - h)[:, used] ** 2) < 0.3 * 0.03**2 and not estimate[:, :120].any()
    flags = ["--bins", "134-159", "--bin-order", "fft", "--model", "ls"]
    assert "hold no" not in command("in.npz", "out.npz", "--subcarriers", SPACING, "--axes", "y=BK", *flags).out
    assert np.flatnonzero(np.load("out.npz")["h"][0]).tolist() == list(range(132, 162))


def test_the_frame_of_a_nexmon_capture_is_found(shared_data):
    measurement = usbl.read_measurement(shared_data / "wifi" / "nexmon.npz", subcarriers=SPACING)
    assert measurement.y.shape == (32, 1, 256)
    assert listed(read_bins(measurement).unused) == "0-131, 160, 187-197, 224, 251-255"


def test_numbers_without_a_phase_are_named_and_interleaved_ones_can_be_read(tmp_path):
    h, path = (30 * response(np.arange(52), 8)).round(), tmp_path / "in.npz"
    options = {"subcarriers": SPACING, "axes": {"y": "BK"}}
    np.savez(path, y=h.view(float).astype(np.int8))
    with pytest.warns(UserWarning, match="--interleaved"):
        usbl.read_measurement(path, **options)
    for order, expected in (("re-im", h), ("im-re", 1j * h.conj())):
        np.testing.assert_array_equal(usbl.read_measurement(path, interleaved=order, **options).y[:, 0], expected)
    np.savez(path, 20 * np.log10(abs(25 * np.moveaxis(response(np.arange(30), 12, 2, 2), 3, 1))))
    with pytest.warns(UserWarning, match="amplitudes or dB"):
        usbl.read_measurement(path, subcarriers=SPACING)


@pytest.mark.parametrize("factors", [[1, 1, 1, 1], [1, 1, 0, 2j]], ids=["copies", "dead and scaled"])
def test_antennas_without_noise_of_their_own_do_not_empty_the_estimate(factors):
    h, model = response(np.arange(64), 1, 2), usbl.load_estimator("learned_prior")
    h, y = (own[:, [0, 1, 1, 0]] * np.array(factors)[:, None] for own in (h, h + 0.1 * normal(1, 2, 64, seed=1)))
    assert usbl.nmse(model(usbl.Measurement(y, subcarriers=SPACING)).channel, h) < 0.3 * usbl.nmse(y, h)
    if factors[2]:
        located = usbl.Measurement(y, None, usbl.arrays.ula(4), subcarriers=SPACING)
        assert "antennas 2-3 (counting from 0) are exact copies" in usbl.check_fit(model, located).warning


def test_a_unit_is_read_or_named_wherever_a_table_has_it(tmp_path):
    def read(head, row="{},{}"):
        (tmp_path / "p.csv").write_text("\n".join([head, row.format(0.5, 1), row.format(4.5, 2)]))
        table, unit = read_positions(tmp_path / "p.csv")
        assert table.tolist() == [[0.5, 1], [4.5, 2]]
        return unit

    assert read("x,y\ncm,cm") == read("id,x,y\n,(cm),(cm)", "7,{},{}") == read("x,y,unit", "{},{},cm") == "cm"
    with pytest.warns(UserWarning, match="give --unit"):
        assert read("# positions in mm\nx,y") is None
    with pytest.raises(usbl.InputError, match="not one of m, cm"):
        read("x (in),y (in)")


@pytest.mark.parametrize("shape", [(1, 4, 16), (2, 4, 1), (2, 4)], ids=str)
def test_files_take_hopping_pilots_that_differ_by_sounding(shape, command):
    wide = len(shape) == 3
    h = np.einsum("n,s,bk->bnsk", np.exp(-0.9j * np.arange(6)), np.exp(0.3j * np.arange(4)), response(range(16), 2))
    X, sounded = normal(*shape, 3, 6, seed=1), np.arange(16) // 8 == np.arange(4)[:, None] % 2
    y = np.einsum("bsktn,bnsk->btsk", X if wide else X[:, :, None], h) + 0.01 * normal(2, 3, 4, 16, seed=2)
    values = {"y": np.where(sounded, y, 5), "h": h, "sounded": sounded, "subcarriers": SPACING}
    if not wide:
        values = {"y": np.where([1, 1, 0, 1], y[..., 0], 5), "h": h[..., 0], "sounded": [True, True, False, True]}
    scipy.io.savemat("in.mat", values | {"X": X, "times": 1e-3, "frequency": 3.5e9, "noise_variance": 1e-4})
    measurement = usbl.read_measurement("in.mat", positions=usbl.arrays.ula(6))
    assert usbl.nmse(measurement.sense(measurement.h), measurement.y * measurement.sounded).max() < 1e-3
    if shape == (1, 4, 16):
        printed = command("in.mat", "out.npz", "--ula", 6, "--no-squint")
        assert not printed.err and usbl.nmse(np.load("out.npz")["h"], h).max() < 1e-3
