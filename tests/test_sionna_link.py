"""ChannelEstimator in Sionna's own link."""

import sys

import pytest
import torch

import unfolded_sbl as usbl
from unfolded_sbl.cli import evaluate
from unfolded_sbl.reports.rows import read_rows

phy = pytest.importorskip("sionna.phy")
from unfolded_sbl.sionna import ChannelEstimator  # noqa: E402

CARRIER = 3.5e9
MODELS = phy.channel.tr38901


def grid(users=2, streams=1, symbols=(2, 11), **options):
    options = {"pilot_pattern": "kronecker", "num_guard_carriers": (3, 4), "dc_null": True} | options
    return phy.ofdm.ResourceGrid(14, 72, 30e3, users, streams, 6, pilot_ofdm_symbol_indices=list(symbols), **options)


def panel(rows=2, columns=4, polarisation="single"):
    return MODELS.AntennaArray(
        rows, columns, polarisation, "V" if polarisation == "single" else "cross", "omni", CARRIER
    )


def slots(resources, array, no, count=2, speed=1.0, bits=None):
    """y, and the true channel on the subcarriers in use."""
    phy.config.seed, users = 1, resources.num_tx
    cell = MODELS.UMi(CARRIER, "low", panel(1, resources.num_streams_per_tx), array, "uplink", False, False)
    speeds = {"min_ut_velocity": speed, "max_ut_velocity": speed}
    cell.set_topology(*phy.channel.gen_single_sector_topology(count, users, "umi", **speeds))
    if bits is None:
        bits = phy.mapping.BinarySource()([count, users, resources.num_streams_per_tx, 2 * resources.num_data_symbols])
    x = phy.ofdm.ResourceGridMapper(resources)(phy.mapping.Mapper("qam", 2)(bits))
    y, h = phy.channel.OFDMChannel(cell, resources, normalize_channel=True, return_channel=True)(x, no)
    return y, h[..., resources.effective_subcarrier_ind]


def power(values):
    return float(values.abs().square().mean())


def check_variance(err_var, misses):
    assert 0.4 < float(err_var.mean()) / power(misses) < 2.5


@pytest.mark.parametrize(
    ("resources", "array", "gain"),
    [
        ({}, {}, 6),
        ({"users": 1, "streams": 2, "symbols": (2, 7, 11)}, {"polarisation": "dual", "columns": 2}, 3.5),
        ({"users": 1, "symbols": (3,)}, {"rows": 1}, 4),
        ({"users": 1}, {"rows": 1, "columns": 1}, 4),
    ],
    ids=["two users", "two polarisations", "one pilot symbol", "one antenna"],
)
def test_it_beats_least_squares_and_knows_its_error(resources, array, gain):
    resources, array, no = grid(**resources), panel(**array), torch.tensor(0.3)
    y, h = slots(resources, array, no, count=4)
    estimator = ChannelEstimator(resources, array, CARRIER)
    (h_hat, err_var), (theirs, _) = estimator(y, no), phy.ofdm.LSChannelEstimator(resources, "lin_time_avg")(y, no)
    assert isinstance(estimator, phy.ofdm.BaseChannelEstimator) and h_hat.shape == err_var.shape == h.shape
    assert gain * power(h_hat - h) < power(theirs - h)
    check_variance(err_var, h_hat - h)


@pytest.mark.parametrize("model", ["offgrid", "learned_prior"])
def test_a_channel_that_is_lost_in_the_noise_is_not_taken_for_a_sure_zero(model):
    resources, array, no = grid(1), panel(), torch.tensor(100.0)
    y, h = slots(resources, array, no)
    h_hat, err_var = ChannelEstimator(resources, array, CARRIER, model)(y, no)
    assert 0.5 < float(err_var.mean(dim=(1, 2, 3, 4, 5, 6)).min()) / power(h_hat - h) < 5


def test_the_array_is_used_where_the_pilots_show_directions_and_only_there():
    resources, array, no = grid(1), panel(), torch.tensor(0.05)
    y = slots(resources, array, no, count=1)[0]
    line = MODELS.TDL("C", 3e-7, CARRIER, num_rx_ant=8)
    x = phy.ofdm.ResourceGridMapper(resources)(phy.mapping.QAMSource(2)([1, 1, 1, resources.num_data_symbols]))
    y = torch.cat([y, phy.channel.OFDMChannel(line, resources)(x, no)])
    located, free = (ChannelEstimator(resources, own, CARRIER, use_data=False)(y, no)[0] for own in (array, None))
    assert power((located - free)[1]) < 1e-8 and power((located - free)[0]) > 1e-4


def test_it_follows_a_moving_user_and_a_frequency_offset():
    resources, array, no = grid(1), panel(), torch.tensor(0.01)
    y, h = slots(resources, array, no, speed=30.0)
    turn = torch.polar(torch.ones(14), 0.15 * torch.arange(14))[:, None]
    h_hat, err_var = ChannelEstimator(resources, array, CARRIER)(y * turn, no)
    assert power(h_hat - h * turn) < 0.05 * power(h - h.mean(5, keepdim=True))
    check_variance(err_var, h_hat - h * turn)


def test_the_pilots_alone_know_that_they_miss_how_a_fast_user_fades():
    resources, no = grid(1), torch.tensor(0.01)
    y, h = slots(resources, panel(), no, count=4, speed=80.0)
    h_hat, err_var = ChannelEstimator(resources, panel(), CARRIER, use_data=False)(y, no)
    assert abs(10 * torch.log10(err_var.mean() / power(h_hat - h))) < 6


def test_a_further_pilot_symbol_does_no_harm():
    array, no, errors = panel(), torch.tensor(0.5), {}
    _, h = slots(grid(1), array, no, count=4)
    noise = torch.randn(4, 1, 8, 14, 72, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    for symbols in [(2,), (2, 3), (2, 11), (2, 3, 11)]:
        resources, y = grid(1, symbols=symbols), no.sqrt() * noise
        sent = phy.ofdm.ResourceGridMapper(resources)(torch.zeros(1, 1, 1, resources.num_data_symbols, dtype=h.dtype))
        y[..., resources.effective_subcarrier_ind] += (
            h[:, :, :, 0, 0] * sent[0, 0, 0][:, resources.effective_subcarrier_ind]
        )
        errors[symbols] = power(ChannelEstimator(resources, array, CARRIER)(y, no)[0] - h)
    assert all(errors[more] < errors[fewer] for fewer in errors for more in errors if set(fewer) < set(more)), errors


def test_a_long_run_of_pilot_symbols_shows_that_a_user_stands_still():
    resources, no = grid(1, symbols=range(10)), torch.tensor(0.1)
    y, h = slots(resources, panel(), no, speed=0.0)
    h_hat, err_var = ChannelEstimator(resources, use_data=False)(y, no)
    check_variance(err_var, h_hat - h)


def test_scattered_pilots_that_overlap_can_be_trained():
    mask = torch.zeros(2, 1, 14, 64, dtype=torch.bool)
    mask[..., 2, ::2] = mask[..., 6, 1::2] = mask[..., 11, ::4] = True
    pilots = torch.randn(2, 1, 80, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    resources, array, no = grid(pilot_pattern=phy.ofdm.PilotPattern(mask, pilots)), panel(), torch.tensor(0.02)
    y, h = slots(resources, array, no, count=1)
    resources.pilot_pattern.pilots = pilots.requires_grad_()
    misses = ChannelEstimator(resources, array, CARRIER)(y, no)[0] - h
    misses.abs().square().mean().backward()
    assert power(misses.detach()) < 0.01 and pilots.grad.isfinite().all() and pilots.grad.all()


def test_a_model_of_antennas_and_subcarriers_alone_is_run_on_each_symbol():
    resources, array, no = grid(), panel(), torch.tensor(0.01)
    y, h = slots(resources, array, no)
    assert power(ChannelEstimator(resources, array, CARRIER, "ls")(y, no)[0] - h) < 0.02
    assert power(ChannelEstimator(resources, array, CARRIER, "nomp")(y, no)[0] - h) < 0.004


def test_a_noisy_antenna_counts_for_less_and_double_precision_is_kept():
    resources, array = grid(1), panel()
    no = torch.tensor([30.0] + [0.03] * 7).expand(2, 1, 8)
    y, h = slots(resources, array, no)
    h_hat, err_var = ChannelEstimator(resources, array, CARRIER, "offgrid", precision="double")(y, no)
    assert (h_hat.dtype, err_var.dtype) == (torch.complex128, torch.float64) and power(h_hat - h) < 0.03


def test_a_module_follows_the_blocks_precision_and_is_copied_unless_it_trains():
    frozen, training = (usbl.load_estimator("learned_prior").requires_grad_(trains) for trains in (False, True))
    blocks = [ChannelEstimator(grid(), panel(), CARRIER, model, precision="double") for model in (frozen, training)]
    assert [block.model.dtype for block in blocks] == [torch.complex128] * 2
    assert frozen.dtype == torch.complex64 and blocks[1].model is training


def test_pilots_that_are_set_later_are_used_and_inference_mode_leaves_no_trace():
    resources, array, no = grid(1), panel(), torch.tensor(0.05)
    estimator, pattern = ChannelEstimator(resources, array, CARRIER), resources.pilot_pattern
    pattern.pilots = phy.mapping.QAMSource(2)(list(pattern.pilots.shape))
    y, h = slots(resources, array, no)
    with torch.inference_mode():
        assert power(estimator(y, no)[0] - h) < 0.005
    estimator(y.requires_grad_(), no)[0].abs().sum().backward()
    assert y.grad.any()


def test_a_slot_starts_from_the_one_before_unless_its_paths_have_gone():
    resources, no, layers = grid(1), torch.tensor(1.0), []
    y, h = slots(resources, panel(), no)
    estimator = ChannelEstimator(resources, use_data=False, consecutive=True)
    estimator.model.register_forward_hook(lambda *call: layers.append(float(call[-1].layers.sum())))
    afresh, resumed = (power(estimator(y, no)[0] - h) for _ in range(2))
    assert resumed < 1.2 * afresh and len(layers) == 2 and layers[1] < 0.7 * layers[0]
    later = torch.exp(-0.5j * torch.arange(72))
    assert power(estimator(y * later, no)[0] - h * later[resources.effective_subcarrier_ind]) < 1.2 * afresh
    with pytest.raises(usbl.InputError, match="cannot start from the slot before"):
        ChannelEstimator(resources, model="nomp", consecutive=True)


def test_an_array_that_shows_no_directions_is_set_aside_and_tried_again(monkeypatch):
    monkeypatch.setattr("unfolded_sbl.sionna.fitting._RETRY", 4)
    resources, array, no, fits = grid(1), panel(), torch.tensor(0.05), []
    with_directions, h = slots(resources, array, no, count=1)
    x = phy.ofdm.ResourceGridMapper(resources)(phy.mapping.QAMSource(2)([1, 1, 1, resources.num_data_symbols]))
    without = phy.channel.OFDMChannel(MODELS.TDL("C", 3e-7, CARRIER, num_rx_ant=8), resources)(x, no)
    estimator = ChannelEstimator(resources, array, CARRIER, use_data=False, consecutive=True)
    estimator.model.register_forward_hook(lambda *call: fits.append(int(call[-1].fits)))
    found = [estimator(y, no)[0] for y in [without] * 4 + [with_directions] * 2]
    assert min(fits[:2]) > 1 and fits[2:4] == [1, 1]
    assert power(found[-1] - h) < 1.2 * power(
        ChannelEstimator(resources, array, CARRIER, use_data=False)(with_directions, no)[0] - h
    )


def errors_with_taps_that_fill_the_range_of_delays(seed):
    """Ours and those of LS, in the time-domain channel."""
    phy.config.seed, no, array = seed, torch.tensor(0.001), panel(1, 4)
    resources = phy.ofdm.ResourceGrid(
        14, 128, 30e3, 4, 1, 26, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11]
    )
    rays = MODELS.CDL("C", 1e-7, CARRIER, panel(1, 1), array, "uplink")(4, 1, 1.0)
    taps = phy.channel.cir_to_time_channel(resources.bandwidth, *rays, -6, 18, normalize=True).transpose(0, 3)
    h = phy.channel.time_to_ofdm_channel(taps.expand(*taps.shape[:5], resources.num_time_samples, -1), resources, -6)
    x = phy.ofdm.ResourceGridMapper(resources)(phy.mapping.QAMSource(2)([1, 4, 1, resources.num_data_symbols]))
    y = phy.channel.ApplyOFDMChannel()(x, h, no)
    blocks = ChannelEstimator(resources, array, CARRIER), phy.ofdm.LSChannelEstimator(resources, "lin")
    return [block(y, no)[0] - h for block in blocks]


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="paths ring, and are up to 3 dB worse than LS")
def test_taps_of_the_time_domain_channel_that_fill_the_range_of_delays():
    for ours, theirs in map(errors_with_taps_that_fill_the_range_of_delays, range(1, 11)):
        # Without guards the channel jumps at the band's edge, where no estimator follows it.
        assert power(ours[..., 8:-8]) < 0.9 * power(theirs[..., 8:-8]) and power(ours) < 1.2 * power(theirs)


def test_what_it_cannot_do_is_refused():
    mask = torch.zeros(2, 1, 14, 64, dtype=torch.bool)
    mask[:, :, 2] = True
    shared = grid(pilot_pattern=phy.ofdm.PilotPattern(mask, torch.ones(2, 1, 64, dtype=torch.complex64)))
    with pytest.raises(usbl.InputError, match="no receiver can tell them apart"):
        ChannelEstimator(shared, panel(), CARRIER)
    with pytest.raises(usbl.InputError, match="at least two subcarriers"):
        ChannelEstimator(grid(pilot_pattern="empty"), panel(), CARRIER)
    estimator, y = ChannelEstimator(grid(), panel(), CARRIER), torch.ones(1, 1, 8, 14, 72, dtype=torch.complex64)
    for arguments, message in [
        ((y[:, :, :4], 0.1), r"end it in \[8, 14, 72\]"),
        ((y, -3.0), "not decibels"),
        ((y * torch.nan, 0.1), "NaN"),
    ]:
        with pytest.raises(usbl.InputError, match=message):
            estimator(arguments[0], torch.tensor(arguments[1]))


@pytest.mark.draws
def test_the_bench_beats_its_leader(tmp_path, monkeypatch):
    arguments = [
        "experiment=sionna_bench",
        "estimators=learned_prior",
        "trials=1",
        "snr_db=[-10]",
        f"output_dir={tmp_path}",
    ]
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", *arguments])
    evaluate.main()
    rows = {row["method"]: row for row in read_rows(tmp_path / "results.csv")}
    # The published NMSE of the leader is 0.028 times that of LS.
    assert (
        rows["learned_prior"]["nmse"]
        < rows["learned_prior, pilots alone"]["nmse"]
        < 0.028 * rows["Sionna's LS"]["nmse"]
        and (tmp_path / "sionna_bench.png").exists()
    )
    assert rows["perfect knowledge"]["bler"] <= rows["learned_prior"]["bler"] <= rows["Sionna's LS"]["bler"]
