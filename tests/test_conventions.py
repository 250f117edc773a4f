"""How other simulators number a panel's elements, and the sign of their phases."""

import numpy as np
import torch
from helpers import distance, simulate

import unfolded_sbl as usbl


def test_the_panel_layout_and_phase_sign_are_sionnas(sionna, tmp_path):
    """Sionna's own channel for one line-of-sight ray, read with --layout sionna, points where that ray does."""
    tr38901, frequency = sionna.channel.tr38901, 3.5e9
    station, user = (tr38901.PanelArray(*size, "single", "V", "omni", frequency) for size in ((4, 8), (1, 1)))
    ours = usbl.arrays.panel(8, 4, frequency=frequency, layout="sionna")
    np.testing.assert_allclose(ours.positions - ours.positions.mean(0), station.ant_pos[:, 1:], atol=1e-6)
    sionna.config.seed = 1
    model = tr38901.CDL("E", 1e-7, frequency, user, station, "downlink", bs_orientation=torch.tensor([-0.4, -0.2, 0.0]))
    h = model(1, 1, 1.0)[0][0, 0, 0, 0, :, 0, 0]  # its first tap, which leaves at azimuth 0 and zenith 99.6°
    X = simulate(ours, 1, 24).X[0]
    np.savez(tmp_path / "a.npz", y=X @ h, X=X)
    estimate = usbl.load_estimator("learned_prior")(
        usbl.read_measurement(tmp_path / "a.npz", positions=ours, phase_sign=1)
    )
    across, level, down = (
        np.sin(0.4) * np.sin(np.radians(99.6)),
        np.cos(0.4) * np.sin(np.radians(99.6)),
        np.cos(np.radians(99.6)),
    )
    strongest = estimate.directions[0, estimate.gains[0].abs().argmax()]
    np.testing.assert_allclose(strongest, [across, down * np.cos(0.2) - level * np.sin(0.2)], atol=0.05)


def test_the_panel_layout_and_phase_sign_are_deepmimos(tmp_path):
    """DeepMIMO 4 numbers a panel along y first, then up z, and its response is exp(+j kd (y sinθ sinφ + z cosθ))."""
    element = np.arange(32)
    h = np.exp(1j * np.pi * (0.3 * (element % 8) - 0.5 * (element // 8)))
    ours = usbl.arrays.panel(8, 4, layout="deepmimo")
    X = simulate(ours, 1, 24).X[0].numpy()
    np.savez(tmp_path / "a.npz", y=X @ h, X=X, h=h)
    measurement = usbl.read_measurement(tmp_path / "a.npz", positions=ours, phase_sign=1)
    estimate = usbl.load_estimator("learned_prior")(measurement)
    assert distance(estimate.channel, measurement.h) < 1e-3
    np.testing.assert_allclose(estimate.directions[0, estimate.gains[0].abs().argmax()], [0.3, -0.5], atol=0.05)
