"""ChannelEstimator on links of the random sweep, each of which has something that the plain ones lack."""

import pytest
import torch

import unfolded_sbl as usbl

pytest.importorskip("sionna.phy")
from sionna import phy

from tests.random_links import EXPECTATIONS, link, settings
from tests.uplinks import level
from unfolded_sbl.sionna import ChannelEstimator
from unfolded_sbl.sionna.fitting import PilotReader

HELD = 8  # a seed that draws two streams with pilots on one symbol


@pytest.fixture
def pilots_read_once(monkeypatch):
    """A link is scored with its data and without, and the first stage is nearly all of the cost."""
    read, known = PilotReader.__call__, {}

    def remembered(reader, model, y, *others):
        if (key := y.cpu().numpy().tobytes()) not in known:
            known[key] = read(reader, model, y, *others)
        return known[key]

    monkeypatch.setattr(PilotReader, "__call__", remembered)


@pytest.mark.usefixtures("pilots_read_once")
@pytest.mark.parametrize(
    ("given", "gain"),
    [
        ({"seed": 0, "pilots": "ofdma", "snr_db": 10}, 2),
        ({"seed": 2, "pilots": "ofdma", "snr_db": 40, "blocks": 4}, 3),
        ({"seed": 7, "pilots": "dmrs", "filled": "half"}, 1),
        ({"seed": 13, "pilots": "dmrs", "precoding": "bundles48"}, 3),
        ({"seed": 5, "precoding": "bundles24", "blocks": 5, "stated": True}, 3),
        ({"seed": 18, "pilots": "dmrs", "neighbour": "data", "blocks": 4}, -0.5),
        ({"seed": HELD, "data": "psk8", "offset": 300}, 15),
        ({"seed": HELD, "data": "psk2", "offset": -300, "stated": True}, 15),
        ({"seed": HELD, "data": "qam1024", "speed": 20, "snr_db": 30}, 6),
        (settings(571) | {"precoding": "singular", "neighbour": "everywhere"}, -0.5),
        (settings(107), 1),  # four layers at 40 dB, where a few wrong decisions outweighed the rest
        (settings(42061), 10),  # sure symbols at 40 dB, whose rate of turning overshot
    ],
    ids=lambda value: " ".join(map(str, value.values())) if isinstance(value, dict) else "",
)
def test_the_expectations_hold_and_the_data_gain(given, gain):
    with torch.no_grad():
        scores = link(**given).scores(ChannelEstimator)
    assert [name for name, holds in EXPECTATIONS.items() if not holds(scores)] in ([], ["`err_var` within 3 dB"])
    assert scores["error"] < scores["alone"] - gain


def test_a_constellation_that_was_misstated_gives_way_to_the_data():
    held = link(HELD, blocks=4)
    found, misstated = (ChannelEstimator(held.grid, constellation=bits)(held.y, held.no)[0] for bits in (4, 6))
    assert level(misstated - held.h) < level(found - held.h) + 1


def test_a_user_beside_one_30_db_stronger_gains_from_its_data():
    held = link(HELD, blocks=6, speed=1)
    h = held.h * torch.tensor([30, 1]).reshape(*held.h.shape[3:5], 1, 1)
    data = phy.mapping.QAMSource(4)([len(h), *h.shape[3:5], held.grid.num_data_symbols])
    y = phy.channel.ApplyOFDMChannel()(phy.ofdm.ResourceGridMapper(held.grid)(data), h, held.no)
    alone, both = (ChannelEstimator(held.grid, use_data=use)(y, held.no)[0] - h for use in (False, True))
    assert level(both) < level(alone) - 5 and level(both.flatten(3, 4)[:, :, :, 1]) < -30


def test_the_pilots_show_the_error_at_the_edges_of_the_time_domain_channel():
    taps = link(**settings(76))
    h_hat, err_var = ChannelEstimator(taps.grid)(taps.y, taps.no)
    assert abs(level(err_var.sqrt()) - level(h_hat - taps.h)) < 3


def test_motion_within_a_double_dmrs_symbol_does_not_mix_up_the_layers():
    fast = link(**settings(133))
    y, h = fast.y[:1], fast.h[:1]
    found = ChannelEstimator(fast.grid, **fast.options, use_data=False)(y, fast.no)[0]
    assert level(found - h) < level(fast.least_squares(y, fast.no)[0] - h) + 0.5


def test_each_slot_finds_its_own_bundles():
    whole, *bundled = (link(13, "dmrs", precoding=kind) for kind in ("wideband", "bundles24", "bundles12"))
    y = torch.stack([own.y[0] for own in (whole, *bundled)])
    found = ChannelEstimator(whole.grid, use_data=False)(y, whole.no)[0]
    for slot, size in enumerate((8, 2, 1)):
        stated = ChannelEstimator(whole.grid, use_data=False, bundle_size=size)(y[slot, None], whole.no)[0]
        torch.testing.assert_close(found[slot, None], stated)
    with pytest.raises(usbl.InputError, match="bundle_size must be a whole number"):
        ChannelEstimator(whole.grid, bundle_size=0)
