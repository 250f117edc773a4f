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
from unfolded_sbl.results.rows import read_rows

phy = pytest.importorskip("sionna.phy")
from uplinks import drawn, level, link, time_domain_link  # noqa: E402

from unfolded_sbl.sionna import ChannelEstimator  # noqa: E402

PLAIN = {"ports": [[0, 1]], "kind": 1, "length": 1, "additional": 1, "mapping": "A", "precoded": False, "blocks": 24}


@settings(max_examples=8, derandomize=True, deadline=None, database=None, phases=[Phase.explicit, Phase.generate])
@given(st.builds(drawn, st.randoms(use_true_random=False)), st.sampled_from([2, 15]))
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


def test_the_data_show_how_a_user_has_moved_since_the_only_pilot():
    sender, least_squares, y, no, h, _ = link(**PLAIN | {"ports": [[0]], "additional": 0, "blocks": 12}, seed=100)
    estimator = ChannelEstimator(sender.resource_grid)
    h_hat, err_var = estimator(y, no)
    assert level(h_hat - h) < level(least_squares(y, no)[0] - h) - 2.5  # holding the channel gains next to nothing
    assert abs(level(err_var.sqrt()) - level(h_hat - h)) < 3
    # Symbols that carry no data show nothing, and must not be taken for a fade.
    y[..., 3:, :] = 0
    silent = estimator(y, no)[0]
    assert level(silent[..., 3:, :] - silent[..., 2:3, :]) < level(h) - 40


@pytest.mark.parametrize(("blocks", "kind"), [(4, 1), (8, 2)])
def test_taps_of_the_time_domain_channel_that_outlast_a_cover_code(blocks, kind):
    grid, least_squares, y, no, h = time_domain_link(blocks, kind, 0.001)
    h_hat, err_var = ChannelEstimator(grid)(y, no)
    assert level(h_hat - h) < level(least_squares(y, no)[0] - h)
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
