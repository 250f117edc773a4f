"""sbl-trace, where Sionna RT is installed."""

import numpy as np
import pytest

from unfolded_sbl.arrays import SPEED_OF_LIGHT, ula
from unfolded_sbl.channels import RayTable
from unfolded_sbl.cli import trace


def test_a_cell_that_cannot_be_is_refused(tmp_path):
    with pytest.raises(SystemExit, match="the reach must rise"):
        trace.main([str(tmp_path / "rays.npz"), "--reach", "50", "10"])


def test_the_direct_ray_is_where_the_geometry_puts_it(tmp_path):
    pytest.importorskip("sionna.rt", exc_type=ImportError)
    path, station = tmp_path / "street" / "rays.npz", np.array([-40, 0, 10])
    cell = ["--station", *map(str, station), "--reach", "10", "60", "--sector", "5"]
    trace.main([str(path), "--scene", "simple_street_canyon", *cell, "--users", "5", "--depth", "1"])
    rays = np.load(path)
    way = rays["user_positions"] - station
    length = np.linalg.norm(way, axis=1)
    assert rays["delay"][:, 0] == pytest.approx(length / SPEED_OF_LIGHT, rel=1e-4)
    assert rays["azimuth_dep"][:, 0] == pytest.approx(np.arctan2(way[:, 1], way[:, 0]), abs=1e-4)
    assert np.cos(rays["zenith_dep"][:, 0]) == pytest.approx(way[:, 2] / length, abs=1e-4)
    assert abs(rays["gain"][:, 0]) == pytest.approx(SPEED_OF_LIGHT / 3.5e9 / (4 * np.pi * length), rel=1e-2)
    assert RayTable(path, split=None).users(ula(4)) == 5
