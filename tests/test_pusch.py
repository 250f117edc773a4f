"""ChannelEstimator on any 5G NR uplink."""

import sys

import numpy as np
import pytest
import torch
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import unfolded_sbl as usbl
from unfolded_sbl.cli import evaluate
from unfolded_sbl.evaluation.pusch import _needed
from unfolded_sbl.evaluation.table import read_rows

phy = pytest.importorskip("sionna.phy")
from unfolded_sbl.sionna import ChannelEstimator  # noqa: E402

PLAIN = {"ports": [[0, 1]], "kind": 1, "length": 1, "additional": 1, "mapping": "A", "precoded": False, "blocks": 24}


@st.composite
def uplinks(draw):
    kind, length, layers = draw(st.sampled_from([1, 2])), draw(st.sampled_from([1, 2])), draw(st.integers(1, 4))
    ports, users = draw(st.permutations(range((2 + 2 * kind) * length))), draw(st.integers(1, min(2, 4 // layers)))
    return {
        "ports": [sorted(ports[user * layers : (user + 1) * layers]) for user in range(users)],
        "kind": kind,
        "length": length,
        "additional": draw(st.integers(0, 3 if length == 1 else 1)),
        "mapping": draw(st.sampled_from("AB")),
        "precoded": layers == 3 or draw(st.booleans()),
        "blocks": draw(st.sampled_from([24, 1, 6])),
    }


def link(ports, kind, length, additional, mapping, precoded, blocks, ebno_db=15, early=0.0, offset=0.0):
    """The transmitter, Sionna's LS, y, no, h and the bits. The users are those of the neural receiver's link."""
    phy.config.seed, layers, configs = 0, len(ports[0]), []
    antennas = 4 if layers > 2 else 2 if precoded else layers
    for own in ports:
        dmrs = phy.nr.PUSCHDMRSConfig(config_type=kind, length=length, num_cdm_groups_without_data=kind + 1)
        dmrs.additional_position, dmrs.dmrs_port_set = additional, own
        options = {"num_antenna_ports": antennas, "num_layers": layers, "mapping_type": mapping}
        options |= {"precoding": "codebook", "tpmi": 2} if precoded else {}
        configs.append(
            phy.nr.PUSCHConfig(phy.nr.CarrierConfig(n_size_grid=blocks, subcarrier_spacing=30), dmrs, **options)
        )
    sender = phy.nr.PUSCHTransmitter(configs)
    grid, (x, bits) = sender.resource_grid, sender(2)
    lines = [
        phy.channel.tr38901.TDL(name, spread, 2.14e9, max_speed=speed, num_rx_ant=4, num_tx_ant=antennas)
        for name, spread, speed in [("B100", 1e-7, 56.0), ("C300", 3e-7, 14.0)][: len(ports)]
    ]
    h = torch.cat([phy.channel.GenerateOFDMChannel(line, grid)(2) for line in lines], 3)
    cycles = early * 30e3 * torch.arange(grid.fft_size) + offset * grid.ofdm_symbol_duration * torch.arange(14)[:, None]
    h, no = h * torch.exp(2j * torch.pi * cycles), phy.utils.ebnodb2no(ebno_db, 4, 0.54, grid)
    y = phy.channel.ApplyOFDMChannel()(x, h, no)
    if precoded:
        h = (h.movedim(4, -1) @ torch.as_tensor(configs[0].precoding_matrix).to(h)).movedim(-1, 4)
    return sender, phy.nr.PUSCHLSChannelEstimator(grid, length, additional, kind + 1, "lin"), y, no, h, bits


def level(values):
    return float(10 * values.abs().square().mean().log10())


@settings(max_examples=8, derandomize=True, deadline=None, database=None, phases=[Phase.explicit, Phase.generate])
@given(uplinks(), st.sampled_from([2, 15]))
@example(PLAIN | {"ports": [[3, 5, 6, 7]], "length": 2}, 15)
@example(PLAIN | {"ports": [[1, 5, 7]], "kind": 2, "length": 2, "additional": 0, "precoded": True}, 2)
def test_no_dmrs_is_worse_than_least_squares(uplink, ebno_db):
    sender, least_squares, y, no, h, _ = link(**uplink, ebno_db=ebno_db)
    h_hat, err_var = ChannelEstimator(sender.resource_grid)(y, no)
    gain = level(least_squares(y, no)[0] - h) - level(h_hat - h)
    # From one position in the slot, the users' motion sets the error of any estimator.
    # Mapping B puts two positions 10 symbols apart, where the fast user costs up to 1 dB of the 6.
    least = 5 if (uplink["mapping"], uplink["additional"]) == ("B", 1) else 6
    assert gain > (least if uplink["additional"] and uplink["blocks"] == 24 else 0)
    if uplink["blocks"] == 24 and (uplink["additional"] or sum(map(len, uplink["ports"])) < 4):
        assert abs(level(err_var.sqrt()) - level(h_hat - h)) < 3


@pytest.mark.parametrize(("additional", "fault"), [(1, {"early": 1.2e-6}), (1, {"offset": 600}), (0, {"offset": 600})])
def test_the_receiver_decodes_users_that_are_early_or_off_the_carrier(additional, fault):
    uplink = PLAIN | {"ports": [[0], [1]], "blocks": 8, "additional": additional}
    sender, least_squares, y, no, h, bits = link(**uplink, **fault)
    estimator = ChannelEstimator(sender.resource_grid)
    assert level(estimator(y, no)[0] - h) < level(least_squares(y, no)[0] - h) - 6
    assert torch.equal(phy.nr.PUSCHReceiver(sender, channel_estimator=estimator)(y, no), bits)


@pytest.mark.parametrize(("blocks", "kind"), [(4, 1), (8, 2)])
def test_taps_of_the_time_domain_channel_that_outlast_a_cover_code(blocks, kind):
    phy.config.seed, no = 0, torch.tensor(0.001)
    carrier = phy.nr.CarrierConfig(n_size_grid=blocks, subcarrier_spacing=30)
    dmrs = phy.nr.PUSCHDMRSConfig(config_type=kind, additional_position=1)
    sender = phy.nr.PUSCHTransmitter(phy.nr.PUSCHConfig(carrier, dmrs, num_layers=2, num_antenna_ports=2))
    grid, rays = sender.resource_grid, phy.channel.tr38901.TDL("C", 1e-7, 3.5e9, num_rx_ant=4, num_tx_ant=2)(2, 1, 1.0)
    first, last = phy.channel.time_lag_discrete_time_channel(grid.bandwidth)
    taps = phy.channel.cir_to_time_channel(grid.bandwidth, *rays, first, last, normalize=True)
    h = phy.channel.time_to_ofdm_channel(taps.expand(*taps.shape[:5], grid.num_time_samples, -1), grid, first)
    y = phy.channel.ApplyOFDMChannel()(sender(2)[0], h, no)
    h_hat, err_var = ChannelEstimator(grid)(y, no)
    assert level(h_hat - h) < level(phy.nr.PUSCHLSChannelEstimator(grid, 1, 1, 2, "lin")(y, no)[0] - h)
    assert level(err_var.sqrt()) > level(h_hat - h) - 9


def test_a_model_without_paths_cannot_serve_a_cover_code():
    sender, _, y, no, *_ = link(**PLAIN | {"blocks": 2})
    with pytest.raises(usbl.InputError, match="resource elements of their own"):
        ChannelEstimator(sender.resource_grid, model="ls")(y, no)


@pytest.mark.draws
def test_the_experiment(tmp_path, monkeypatch):
    arguments = ["experiment=pusch", "resource_blocks=4", "ports=[0,1]", "trials=2", "snr_db=[8]"]
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", *arguments, f"output_dir={tmp_path}"])
    with torch.compiler.set_stance("force_eager"):  # Sionna compiles its detector
        evaluate.main()
    perfect, ours, theirs = read_rows(tmp_path / "results.csv")
    assert perfect["nmse"] == ours["bler"] == 0 and 0 < 3 * ours["nmse"] < theirs["nmse"] and ours["blocks"] == 4


def test_the_gap_to_perfect_knowledge_and_its_interval():
    needs = np.random.default_rng(0).exponential(1 / np.log(10), 4000)  # so BLER is 10 to the minus Eb/N0
    levels = np.array([[0.5], [1.5]])
    found = _needed([0.5, 1.5], 1.0 * (needs + 0.2 > levels), 1.0 * (needs > levels))
    assert found["ebno_db"] == pytest.approx(1.2, abs=0.05) and 0.15 < found["gap_low"] < 0.2 < found["gap_high"] < 0.25
