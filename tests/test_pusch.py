"""ChannelEstimator on any 5G NR uplink."""

import sys

import numpy as np
import pytest
import torch
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import unfolded_sbl as usbl
from unfolded_sbl.cli import evaluate
from unfolded_sbl.evaluation.slots import needed_ebno
from unfolded_sbl.reports.rows import read_rows

phy = pytest.importorskip("sionna.phy")
from uplinks import drawn, level, link, time_domain_link  # noqa: E402

from unfolded_sbl.sionna import ChannelEstimator  # noqa: E402
from unfolded_sbl.sionna.pusch import PuschLink  # noqa: E402

PLAIN = {"ports": [[0, 1]], "kind": 1, "length": 1, "additional": 1, "mapping": "A", "precoded": False, "blocks": 24}


@settings(max_examples=4, derandomize=True, deadline=None, database=None, phases=[Phase.explicit, Phase.generate])
@given(st.builds(drawn, st.randoms(use_true_random=False)), st.sampled_from([2, 15]))
@example(PLAIN | {"ports": [[3, 5, 6, 7]], "length": 2}, 15)
@example(PLAIN | {"ports": [[1, 5, 7]], "kind": 2, "length": 2, "additional": 0, "precoded": True}, 2)
def test_no_dmrs_is_worse_than_least_squares(uplink, ebno_db):
    sender, least_squares, y, no, h, _ = link(**uplink, ebno_db=ebno_db)
    h_hat, err_var = ChannelEstimator(sender.resource_grid)(y, no)
    gain = level(least_squares(y, no)[0] - h) - level(h_hat - h)
    assert gain > (6 if uplink["blocks"] == 24 else 0)
    assert uplink["blocks"] < 24 or abs(level(err_var.sqrt()) - level(h_hat - h)) < 3


@pytest.mark.parametrize(("additional", "fault"), [(1, {"early": 1.2e-6}), (1, {"offset": 600}), (0, {"offset": 600})])
def test_the_receiver_decodes_users_that_are_early_or_off_the_carrier(additional, fault):
    uplink = PLAIN | {"ports": [[0], [1]], "blocks": 8, "additional": additional}
    sender, least_squares, y, no, h, bits = link(**uplink, **fault)
    estimator = ChannelEstimator(sender.resource_grid)
    assert level(estimator(y, no)[0] - h) < level(least_squares(y, no)[0] - h) - 6
    assert torch.equal(phy.nr.PUSCHReceiver(sender, channel_estimator=estimator)(y, no), bits)


@pytest.mark.parametrize(("offset", "ebno_db"), [(100, 15), (250, 15), (350, 2)])
def test_the_data_show_how_users_have_moved_since_the_only_pilot(offset, ebno_db):
    uplink = PLAIN | {"ports": [[0], [2]], "additional": 0, "offset": offset, "ebno_db": ebno_db}
    sender, least_squares, y, no, h, _ = link(**uplink)
    h_hat, err_var = ChannelEstimator(sender.resource_grid)(y, no)
    assert level(h_hat - h) < level(least_squares(y, no)[0] - h) - 14
    assert abs(level(err_var.sqrt()) - level(h_hat - h)) < 3


class Slot:
    """Two users at three antennas, whose data can be replaced."""

    def __init__(self):
        self.sender, *_, h, _ = link(**PLAIN | {"ports": [[0], [2]], "blocks": 8}, seed=5)
        self.grid, self.h, self.no, self.x = (
            self.sender.resource_grid,
            h[:, :, :3],
            torch.tensor(0.003),
            self.sender(2)[0],
        )
        self.pilots_alone = self.error(self.x, use_data=False)

    def received(self, data):
        phy.config.seed, sent = 1, torch.where(self.grid.pilot_pattern.mask.bool(), self.x, data)
        return phy.channel.ApplyOFDMChannel()(sent, self.h, self.no)

    def error(self, data, more=0, **options):
        y = self.received(data) + more
        with torch.no_grad():
            return level(ChannelEstimator(self.grid, **options)(y, self.no)[0] - self.h)

    def drawn(self, points):
        return points[torch.randint(len(points), self.x.shape, generator=torch.Generator().manual_seed(0))]


@pytest.fixture(scope="module")
def slot():
    return Slot()


def psk(count):
    return torch.exp(2j * torch.pi * torch.arange(count) / count)


@pytest.mark.parametrize(("bits", "power"), [(2, 1), (4, 10), (4, 1.1), (6, 0.5), (8, 1)])
def test_any_qam_is_found_at_any_power(slot, bits, power):
    found = slot.error(slot.drawn(phy.mapping.Constellation("qam", bits)()) * power**0.5)
    assert found < slot.pilots_alone - (3 if bits < 8 else 1.5)


@pytest.mark.parametrize(
    "points", [psk(8), psk(2), torch.randn(500, dtype=torch.cfloat), psk(1), 0 * psk(1)], ids=range(5)
)
def test_other_data_do_no_harm(slot, points):
    assert slot.error(slot.drawn(points)) < slot.pilots_alone + 0.5


def test_a_stated_constellation_is_used(slot):
    ring = phy.mapping.Constellation("custom", 4, points=2 * psk(16), normalize=False)
    data = torch.stack([slot.drawn(2 * psk(16))[:, 0], slot.x[:, 1]], dim=1)
    assert slot.error(data, constellation=[ring, 4]) < slot.error(data) - 1
    for wrong, message in ((3, "bits for a QAM symbol"), ([2, 2, 2], "has 2 transmitters"), ("qam", "not 'qam'")):
        with pytest.raises(usbl.InputError, match=message):
            ChannelEstimator(slot.grid, constellation=wrong)


def test_a_constellation_is_followed_as_it_trains(slot):
    points = psk(8)
    learned = phy.mapping.Constellation("custom", 3, points=points, normalize=False)
    built_before = ChannelEstimator(slot.grid, constellation=learned)
    learned.points = points * torch.tensor(0.2j).exp()
    y = slot.received(slot.drawn(learned()))
    assert torch.equal(built_before(y, slot.no)[0], ChannelEstimator(slot.grid, constellation=learned)(y, slot.no)[0])


@pytest.mark.parametrize("mode", [torch.float16, torch.bfloat16, "compiled"])
def test_autocast_and_compiling_change_nothing(slot, mode):
    y, estimator = slot.received(slot.x)[:1], ChannelEstimator(slot.grid)
    if mode == "compiled":
        found = torch.compile(lambda y: estimator(y, slot.no), backend="eager")(y)
    else:
        with torch.autocast(y.device.type, mode):
            found = ChannelEstimator(slot.grid)(y, slot.no)
    torch.testing.assert_close(found, estimator(y, slot.no))


def test_the_data_help_under_a_neighbouring_cell(slot):
    random = torch.Generator().manual_seed(0)
    direction, sent = (
        torch.randn(2, 1, *shape, dtype=torch.cfloat, generator=random) for shape in ((3, 1, 1), (1, 14, 96))
    )
    assert slot.error(slot.x, direction * sent) < slot.error(slot.x, direction * sent, use_data=False) - 1


@pytest.mark.parametrize("power", [1, 0.1, 0.01])
def test_a_neighbour_that_spares_the_pilots_does_no_harm(slot, power):
    random = torch.Generator().manual_seed(0)
    direction, sent = (
        torch.randn(2, 1, *shape, dtype=torch.cfloat, generator=random) for shape in ((3, 1, 1), (1, 14, 96))
    )
    on_the_data = power**0.5 * direction * sent * ~slot.grid.pilot_pattern.mask[0, 0].bool()
    assert slot.error(slot.x, on_the_data) < slot.pilots_alone + 0.5


def test_an_interferer_is_rejected_as_well_under_a_cover_code():
    errors = []
    for ports in ([[0, 2]], [[0, 1]]):
        sender, _, y, no, h, _ = link(**PLAIN | {"ports": ports, "blocks": 12}, ebno_db=25)
        torch.manual_seed(0)
        y = y + torch.randn(2, 1, 4, 1, 1, dtype=y.dtype) * torch.randn(2, 1, 1, *y.shape[3:], dtype=y.dtype)
        h_hat, err_var = ChannelEstimator(sender.resource_grid, use_data=False)(y, no)
        assert -3 < level(err_var.sqrt()) - level(h_hat - h) < 10
        errors.append(level(h_hat - h))
    assert max(errors) < -14 and abs(errors[0] - errors[1]) < 3


@pytest.mark.parametrize(("blocks", "kind"), [(4, 1), (8, 2)])
def test_taps_of_the_time_domain_channel_that_outlast_a_cover_code(blocks, kind):
    grid, least_squares, y, no, h = time_domain_link(blocks, kind, 0.001)
    h_hat, err_var = ChannelEstimator(grid)(y, no)
    assert level(h_hat - h) < level(least_squares(y, no)[0] - h)
    assert level(err_var.sqrt()) > level(h_hat - h) - 9


def test_consecutive_slots_continue_the_channel():
    phy.config.seed = 0
    h = PuschLink(blocks=2).send(3, 10, consecutive=True).h
    assert level(h[1:, ..., 0, :] - h[:-1, ..., -1, :]) < level(h) - 15


def test_a_model_without_paths_cannot_serve_a_cover_code():
    sender, _, y, no, *_ = link(**PLAIN | {"blocks": 2})
    with pytest.raises(usbl.InputError, match="resource elements of their own"):
        ChannelEstimator(sender.resource_grid, model="ls")(y, no)


@pytest.mark.draws
def test_the_experiment(tmp_path, monkeypatch):
    arguments = ["experiment=pusch", "resource_blocks=4", "ports=[0,1]", "trials=2", "snr_db=[8]"]
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", *arguments, f"output_dir={tmp_path}"])
    monkeypatch.setattr("torch._inductor.compile_fx.compile_fx", None)  # it must need no compiler
    evaluate.main()
    perfect, ours, theirs = read_rows(tmp_path / "results.csv")
    assert perfect["nmse"] == ours["bler"] == 0 and 0 < 3 * ours["nmse"] < theirs["nmse"] and ours["blocks"] == 4


@pytest.mark.draws
def test_the_throughput_experiment(tmp_path, monkeypatch):
    arguments = ["experiment=throughput", "resource_blocks=4", "schemes=[{mcs:14,ebno_db:[12]}]", "trials=2"]
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", *arguments, f"output_dir={tmp_path}"])
    evaluate.main()
    rows = {(row["method"], row["positions"]): row for row in read_rows(tmp_path / "results.csv")}
    assert rows["learned_prior", 1]["throughput_mbps"] > rows["learned_prior", 2]["throughput_mbps"] > 0
    assert rows["learned_prior", 1]["throughput_mbps"] == rows["perfect knowledge", 1]["throughput_mbps"]


def test_the_gap_to_perfect_knowledge_and_its_interval():
    needs = np.random.default_rng(0).exponential(1 / np.log(10), 4000)  # so BLER is 10 to the minus Eb/N0
    levels = np.array([[0.5], [1.5]])
    found = needed_ebno([0.5, 1.5], 1.0 * (needs + 0.2 > levels), 1.0 * (needs > levels))
    assert found["ebno_db"] == pytest.approx(1.2, abs=0.05) and 0.15 < found["gap_low"] < 0.2 < found["gap_high"] < 0.25
