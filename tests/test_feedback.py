"""Reports of a channel in bits, the precoder, and their scores."""

import math

import numpy as np
import pytest
import torch
from helpers import rng

import unfolded_sbl as usbl
from unfolded_sbl.channels.source import complex_normal
from unfolded_sbl.feedback import ETypeII, PathReport, TypeI, precode, sector_pilots, sgcs, sum_rate
from unfolded_sbl.feedback.range_coder import Reader, Writer

PANEL = usbl.arrays.panel(4, 4, polarisations=2)
LINE = usbl.arrays.ula(16)


def channels(array, subbands, count=8, paths=2):
    """[B, N, 1, subbands], of three clusters."""
    ofdm = usbl.channels.Ofdm(subbands, 1e6, squint=False) if subbands > 1 else None
    source = usbl.channels.Clustered(3, paths, max_delay=2e-7)
    h = usbl.channels.simulate(array, source, count, 1, 10, rng(), ofdm=ofdm).h
    return h.reshape(count, array.antennas, 1, subbands)


def similarity(report, h):
    bits = report.encode(h)
    assert bits.dtype == torch.bool and bits.shape == (len(h), report.bits)
    vectors = report.decode(bits)
    assert torch.allclose(vectors.norm(dim=1), torch.ones(()), atol=1e-4)
    return float(sgcs(vectors, h).mean())


def as_bits(*fields):
    return torch.tensor([[digit == "1" for value, width in fields for digit in f"{value:0{width}b}"]])


def beam(first, second):
    """v_{l,m} of TS 38.214 for N₁ = N₂ = O₁ = O₂ = 4."""
    return np.kron(*(np.exp(2j * np.pi * index * np.arange(4) / 16) for index in (first, second)))


@pytest.mark.parametrize(
    ("subbands", "lengths"), [(13, [62, 91, 111, 168, 225, 279, 243, 328]), (8, [34, 49, 61, 90, 119, 166, 129, 172])]
)
def test_etype2_has_the_lengths_of_the_specification(subbands, lengths):
    assert [ETypeII(PANEL, subbands, combination).bits for combination in range(1, 9)] == lengths


def test_type1_is_the_precoder_of_the_specification():
    precoder = np.stack([np.concatenate([beam(5, 11), 1j**n * beam(5, 11)]) for n in (1, 2)], axis=1)
    bits = as_bits((5, 4), (11, 4), (1, 2), (2, 2))
    report = TypeI(PANEL, 2)
    assert sgcs(report.decode(bits), precoder.conj()[None]) == pytest.approx(1, abs=1e-5)
    assert torch.equal(report.encode(precoder.conj()[None, :, None]), bits)


def test_etype2_is_the_precoder_of_the_specification():
    """Rotation (1, 2), beams 1 and 6, taps 0 and 3, and two coefficients: the strongest, and one on the other side."""
    beams = math.comb(16 - 1 - 1, 2) + math.comb(16 - 1 - 6, 1)
    bitmap = 0b1000_0001
    bits = as_bits((4 * 1 + 2, 4), (beams, 7), (8 - 1 - 3, 3), (bitmap, 8), (0, 1), (13, 4), (6, 3), (5, 4))
    weaker = 2 ** (-2 / 4) * 2 ** (-1 / 2) * np.exp(2j * np.pi * (5 / 16 + 3 * np.arange(8) / 8))
    precoder = np.concatenate([np.outer(beam(4 * 1 + 1, 2), np.ones(8)), np.outer(beam(4 * 2 + 1, 4 * 1 + 2), weaker)])
    report = ETypeII(PANEL, 8, 1)
    assert sgcs(report.decode(bits), precoder.conj()[None]) == pytest.approx(1, abs=1e-5)
    assert similarity(report, torch.tensor(precoder.conj()[None, :, None])) > 0.999


def test_the_codebooks_take_the_elements_in_any_order():
    h = channels(PANEL, 4)
    order = torch.randperm(32, generator=rng())
    shuffled = usbl.arrays.Array(PANEL.positions[order], PANEL.frequency, PANEL.polarisation[order])
    assert similarity(ETypeII(shuffled, 4, 4), h[:, order]) == pytest.approx(similarity(ETypeII(PANEL, 4, 4), h), 0.02)


def test_a_path_report_leads_etype2_at_its_length():
    h = channels(PANEL, 8)
    codebook = ETypeII(PANEL, 8, 4)
    assert similarity(TypeI(PANEL, 8), h) < similarity(codebook, h) < similarity(PathReport(PANEL, 8, 90), h) - 0.02


UNEQUAL = usbl.arrays.Array(usbl.arrays.ula(7).positions, 2.17e9, [0, 0, 1, 0, 1, 0, 1])


@pytest.mark.parametrize(
    ("array", "subbands"), [(LINE, 1), (usbl.arrays.circular(8), 3), (UNEQUAL, 2)], ids=["line", "circle", "unequal"]
)
def test_a_path_report_gains_from_bits_on_any_array(array, subbands):
    h = channels(array, subbands, count=4, paths=1)
    scores = [similarity(PathReport(array, subbands, bits), h) for bits in (1, 16, 130)]
    assert scores == sorted(scores) and scores[-1] > 0.99


def test_one_antenna_has_only_one_direction():
    assert similarity(PathReport(usbl.arrays.ula(1), 2, 8), torch.ones(1, 1, 1, 2)) == pytest.approx(1)


def test_a_known_sector_saves_bits():
    h = usbl.channels.simulate(LINE, usbl.channels.Clustered(1, 1, 14, 0), 32, 1, 10, rng()).h[..., None, None]
    assert similarity(PathReport(LINE, 1, 3), h) < 0.7 < 0.9 < similarity(PathReport(LINE, 1, 3, sector_deg=14), h)


def test_any_bits_are_a_path_report_whatever_the_other_rows_hold():
    bits = torch.rand(12, 70, generator=rng()) < 0.5
    bits[0], bits[1] = False, True
    together = PathReport(PANEL, 3, 70).decode(bits)
    alone = torch.cat([PathReport(PANEL, 3, 70).decode(row[None]) for row in bits[:4]])
    assert together.isfinite().all() and torch.allclose(together[:4], alone, atol=1e-4)


def test_a_report_ignores_the_scale_and_each_subbands_phase():
    h = channels(PANEL, 4, count=4)
    turned = 1e-20 * h * complex_normal((4, 1, 1, 4), rng(1))
    for report in (TypeI(PANEL, 4), ETypeII(PANEL, 4, 2), PathReport(PANEL, 4, 40)):
        assert similarity(report, turned) == pytest.approx(similarity(report, h), abs=0.01)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_and_the_default_device_change_nothing(dtype, monkeypatch):
    monkeypatch.setattr("unfolded_sbl.feedback.sector._STEPS", 3)
    h = complex_normal((2, 32, 2, 4), rng())

    def results():
        report = PathReport(PANEL, 4, 40)
        return report.decode(report.encode(h)), sector_pilots(LINE, 4, 30, rng())

    expected = results()
    with torch.device("meta"), torch.autocast("cpu", dtype):
        assert all(map(torch.equal, results(), expected))


def test_the_coder_fills_its_bits():
    """Three symbols of 5 values have 125 messages, which fit in 7 bits where fields would take 9."""
    values = torch.cartesian_prod(*[torch.arange(5)] * 3)
    counts = torch.full((125,), 5)
    writer = Writer(125, 7)
    for column in values.T:
        writer.uniform(counts, column)
    reader = Reader(writer.message())
    assert torch.equal(torch.stack([reader.uniform(counts, 0 * counts) for _ in range(3)], dim=1), values)


def test_the_precoder_and_the_rate_follow_their_definitions():
    h = complex_normal((1, 3, 8), rng()).to(torch.complex128)
    rows = h[0].numpy() / np.linalg.norm(h[0], axis=1, keepdims=True)
    beams = rows.conj().T @ np.linalg.inv(rows @ rows.conj().T + 0.2 * np.eye(3))
    beams /= np.linalg.norm(beams, axis=0) * math.sqrt(3)
    power = abs(h[0].numpy() @ beams) ** 2
    rate = np.log2(1 + power.diagonal() / (power.sum(1) - power.diagonal() + 0.1)).sum()
    np.testing.assert_allclose(precode(h, 0.2)[0].T, beams, atol=1e-6)
    assert float(sum_rate(h, precode(h, 0.2), 0.1)) == pytest.approx(rate)


def test_users_who_report_the_same_direction_share_a_beam():
    h = complex_normal((1, 1, 8), rng()).expand(1, 2, 8)
    assert float(sum_rate(h, precode(h, 0), 1e-6)) == pytest.approx(2, abs=1e-3)


def test_sgcs_takes_the_leading_singular_vector():
    h = complex_normal((2, 8, 2, 3), rng())
    left = torch.linalg.svd(h.movedim(3, 1)).U.movedim(1, 3)
    assert (sgcs(left[:, :, 0], h) > 0.9999).all() and (sgcs(left[:, :, 1], h) < 1e-4).all()


def test_the_scores_have_gradients():
    true = complex_normal((1, 2, 3, 2), rng()).to(torch.complex128)
    guess = complex_normal((1, 2, 3, 2), rng(1)).to(torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(lambda h: sum_rate(true, precode(h), 0.1), guess, fast_mode=True)
    assert torch.autograd.gradcheck(lambda h: sgcs(h, true), guess, fast_mode=True)


def test_sector_pilots_light_their_sector(monkeypatch):
    monkeypatch.setattr("unfolded_sbl.feedback.sector._STEPS", 100)
    X = sector_pilots(LINE, 4, 30, rng())
    angles = torch.linspace(-28, 28, 50).deg2rad()
    gains = (usbl.arrays.steering(LINE.in_wavelengths(), angles.sin()[:, None]) @ X.T).abs().square().mean(1)
    assert torch.allclose(X.abs().square().mean(1), torch.ones(())) and gains.min() > 16 and gains.mean() > 1.6 * 16


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TypeI(LINE, 1), "two polarisations"),
        (lambda: TypeI(UNEQUAL, 1), "full, even panel"),
        (lambda: TypeI(usbl.arrays.panel(16, 16, polarisations=2), 1), "no codebook for a panel of 16x16"),
        (lambda: ETypeII(usbl.arrays.panel(3, 5, polarisations=2), 8, 4), "no codebook for a panel of 5x3"),
        (lambda: ETypeII(usbl.arrays.panel(4, 3, polarisations=2), 8, 7), "at least 32 ports"),
        (lambda: ETypeII(PANEL, 20, 1), "limit of 19"),
        (lambda: ETypeII(usbl.arrays.ula(2, polarisations=2), 4, 3), "at least 8 ports"),
        (lambda: ETypeII(PANEL, 8, 1).decode(torch.ones(1, 34)), "no eType II report"),
        (lambda: PathReport(LINE, 1, 0), "bits must be"),
        (lambda: PathReport(LINE, 1, 8, sector_deg=120), "at most 90"),
        (lambda: PathReport(LINE, 1, 8).encode(torch.ones(2, 16)), r"calls for \[B, 16, U, 1\]"),
        (lambda: PathReport(LINE, 1, 8).encode(torch.zeros(2, 16, 1, 1)), "all zero in row 0"),
        (lambda: PathReport(LINE, 1, 8).encode(torch.full((2, 16, 1, 1), math.nan)), "NaN"),
        (lambda: PathReport(LINE, 1, 8).decode(torch.ones(1, 9)), r"calls for \[B, 8\]"),
        (lambda: PathReport(LINE, 1, 8).decode(torch.full((1, 8), 0.5)), "booleans"),
        (lambda: precode(torch.ones(4, 8)), "groups a batch"),
        (lambda: sum_rate(torch.ones(1, 2, 4), torch.ones(1, 2, 4), 0), "positive"),
        (lambda: sector_pilots(PANEL, 4, 30, rng()), "need a line"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(usbl.InputError, match=message):
        call()
