"""The channels of TR 38.901 have the statistics of Sionna's own."""

import pytest
import torch
from helpers import distance, rng

from unfolded_sbl import InputError
from unfolded_sbl.arrays import panel, steering, ula
from unfolded_sbl.channels import CDL, TDL, Motion, UrbanMacro
from unfolded_sbl.channels.setup import Setup

CARRIER = 3.5e9
STATION = panel(2, 4, frequency=CARRIER, layout="sionna")


def sionnas_panel(sionna, rows, columns):
    return sionna.channel.tr38901.PanelArray(rows, columns, "single", "V", "omni", CARRIER)


def covariance_gap(ours, theirs):
    def covariance(h):
        return h.mH @ h / h.abs().square().sum()

    expected = covariance(theirs.flatten(1))
    return float((covariance(ours.flatten(1)) - expected).norm() / expected.norm())


@pytest.mark.parametrize("model", ["C", "D"])
def test_cdl_is_not_mirrored_at_either_end(sionna, model):
    sionna.config.seed = 0
    reference = sionna.channel.tr38901.CDL(
        model, 1e-7, CARRIER, sionnas_panel(sionna, 2, 1), sionnas_panel(sionna, 4, 2), "downlink"
    )
    theirs = reference(400, 1, 1.0)[0].sum(5)[:, 0, :, 0, :, 0].mT
    setup = Setup(STATION, user_array=ula(2, frequency=CARRIER))
    ours = CDL(model, 1e-7, "upright").draw_for(setup, 400, rng()).downlink
    assert covariance_gap(ours.flip(2), theirs) < 0.2  # Sionna numbers the user's column from the top


def test_uma_is_not_mirrored(sionna):
    sionna.config.seed = 0
    arrays = sionnas_panel(sionna, 1, 1), sionnas_panel(sionna, 4, 2)
    cell = sionna.channel.tr38901.UMa(CARRIER, "low", *arrays, "downlink", False, False, spec_version="16.1")
    topology = list(sionna.channel.gen_single_sector_topology(200, 1, "uma", indoor_probability=0.0))
    topology[3] = topology[3] * torch.tensor([1.0, 0, 0])  # our panel has no downtilt
    cell.set_topology(*topology, los=False)
    theirs = cell(1, 1.0)[0].sum(5)
    assert covariance_gap(UrbanMacro().draw(STATION, 200, rng()).downlink, theirs) < 0.3


def test_the_true_paths_of_a_3gpp_channel_explain_it(sionna):
    drawn = CDL("E").draw(STATION, 20, rng())
    direct = steering(STATION.in_wavelengths(), drawn.rays.directions[:, 0])
    h = drawn.downlink[..., 0]
    assert distance(direct * (direct.conj() * h).mean(1, keepdim=True), h) < 0.5


@pytest.mark.parametrize("motion", [None, Motion(2)])
@pytest.mark.parametrize(("model", "share"), [("C", 0.095), ("D", 0.002), ("E", 0.001)])
def test_a_line_of_sight_makes_deep_fades_rare(sionna, model, share, motion):
    """The shares of fades below −10 dB are Rayleigh's, and those of Sionna's TDL."""
    h = TDL(model).draw_for(Setup(ula(8), motion=motion), 200, rng()).downlink
    assert float((h.abs().square() < 0.1).float().mean()) == pytest.approx(share, rel=0.25, abs=0.004)
    assert float(h.abs().square().mean()) == pytest.approx(1, abs=0.08)


def test_a_gain_scales_the_channel_and_its_true_paths(sionna):
    plain, stronger = (UrbanMacro(gain_db=level).draw(STATION, 2, rng()) for level in (0, 20))
    torch.testing.assert_close(stronger.downlink, 10 * plain.downlink)
    torch.testing.assert_close(stronger.rays.powers, 100 * plain.rays.powers)
    with pytest.raises(InputError, match="gain_db"):
        UrbanMacro(gain_db=float("nan"))
