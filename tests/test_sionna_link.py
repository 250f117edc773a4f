"""ChannelEstimator in Sionna's own link."""

import sys

import pytest
import torch

import unfolded_sbl as usbl
from unfolded_sbl.cli import evaluate
from unfolded_sbl.evaluation.table import read_rows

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


def test_it_follows_a_moving_user_and_a_frequency_offset():
    resources, array, no = grid(1), panel(), torch.tensor(0.01)
    y, h = slots(resources, array, no, speed=30.0)
    turn = torch.polar(torch.ones(14), 0.15 * torch.arange(14))[:, None]
    h_hat, err_var = ChannelEstimator(resources, array, CARRIER)(y * turn, no)
    assert power(h_hat - h * turn) < 0.05 * power(h - h.mean(5, keepdim=True))
    check_variance(err_var, h_hat - h * turn)


def pusch(ports, blocks=8, **dmrs):
    """Users with one layer on each of their `ports`."""
    configs = [phy.nr.PUSCHConfig() for _ in ports]
    for config, own in zip(configs, ports, strict=True):
        config.carrier.n_size_grid, config.carrier.subcarrier_spacing = blocks, 30
        config.num_antenna_ports = config.num_layers = len(own)
        for key, value in {"additional_position": 1, **dmrs, "dmrs_port_set": own}.items():
            setattr(config.dmrs, key, value)
    return phy.nr.PUSCHTransmitter(configs)


def faded(sender, no, early=0.0):
    """y, h and the bits, for four uncorrelated antennas and users at up to 100 Hz."""
    phy.config.seed, resources = 0, sender.resource_grid
    line = MODELS.TDL("C", 1e-7, CARRIER, max_speed=8.6, num_rx_ant=4, num_tx_ant=resources.num_streams_per_tx)
    h = torch.cat([phy.channel.GenerateOFDMChannel(line, resources, True)(2) for _ in range(resources.num_tx)], 3)
    h = h * torch.exp(2j * torch.pi * early * 30e3 * torch.arange(resources.fft_size))
    x, bits = sender(2)
    return phy.channel.ApplyOFDMChannel()(x, h, no), h, bits


@pytest.mark.parametrize(
    ("ports", "dmrs", "early"),
    [
        ([[0, 1]], {}, 0),
        ([[0], [1]], {}, 1.2e-6),
        ([[0, 1], [2, 3]], {"config_type": 2, "additional_position": 2}, 0),
        ([[0], [4], [5]], {"length": 2}, 0),
    ],
    ids=["two layers", "early users", "type 2", "double symbols"],
)
def test_streams_that_share_a_cover_code_are_told_apart(ports, dmrs, early):
    sender, no = pusch(ports, **dmrs), torch.tensor(0.03)
    (y, h, bits), estimator = faded(sender, no, early), ChannelEstimator(sender.resource_grid)
    ls = phy.nr.PUSCHLSChannelEstimator(
        sender.resource_grid, dmrs.get("length", 1), dmrs.get("additional_position", 1), 2, "lin"
    )
    h_hat, err_var = estimator(y, no)
    assert 4 * power(h_hat - h) < power(ls(y, no)[0] - h)
    assert 0.4 < float(err_var.mean()) / power(h_hat - h) < 3.2
    if len(ports) == 1:
        assert torch.equal(phy.nr.PUSCHReceiver(sender, channel_estimator=estimator)(y, no), bits)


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
    with pytest.raises(usbl.InputError, match="resource elements of their own"):
        ChannelEstimator(pusch([[0, 1]], 6).resource_grid, model="ls")(y, no)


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


def test_pilots_that_are_set_later_are_used():
    resources, array, no = grid(1), panel(), torch.tensor(0.05)
    estimator, pattern = ChannelEstimator(resources, array, CARRIER), resources.pilot_pattern
    pattern.pilots = phy.mapping.QAMSource(2)(list(pattern.pilots.shape))
    y, h = slots(resources, array, no)
    assert power(estimator(y, no)[0] - h) < 0.005


def test_it_saves_codewords_in_sionnas_detector_and_decoder():
    resources, array, no = grid(), panel(), torch.tensor(3.2)
    encoder = phy.fec.ldpc.LDPC5GEncoder(resources.num_data_symbols, 2 * resources.num_data_symbols)
    sent = torch.randint(2, (8, 2, 1, encoder.k), generator=torch.Generator().manual_seed(0)).float()
    y, h = slots(resources, array, no, 8, bits=encoder(sent))
    streams = phy.mimo.StreamManagement(torch.ones(1, 2).numpy(), 1)
    detector = phy.ofdm.LinearDetector("lmmse", "bit", "maxlog", resources, streams, "qam", 2)

    def lost(h_hat, err_var):
        return int((phy.fec.ldpc.LDPC5GDecoder(encoder)(detector(y, h_hat, err_var, no)) != sent).any(-1).sum())

    ours, theirs = (
        lost(*e(y, no))
        for e in (ChannelEstimator(resources, array, CARRIER), phy.ofdm.LSChannelEstimator(resources, "lin"))
    )
    assert ours <= lost(h, 0 * no) + 3 and ours <= theirs - 8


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


def test_the_bench_beats_its_leader(tmp_path, monkeypatch):
    arguments = ["experiment=sionna_bench", "trials=2", "snr_db=[-10]", f"output_dir={tmp_path}"]
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", *arguments])
    evaluate.main()
    rows = {row["method"]: row for row in read_rows(tmp_path / "results.csv")}
    # The published NMSE of the leader is 0.028 times that of LS.
    assert (
        rows["learned_prior"]["nmse"] < 0.028 * rows["Sionna's LS"]["nmse"] and (tmp_path / "sionna_bench.png").exists()
    )
    assert rows["perfect knowledge"]["bler"] <= rows["learned_prior"]["bler"] <= rows["Sionna's LS"]["bler"]
