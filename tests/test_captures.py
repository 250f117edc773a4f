"""Raw estimates, as CSI tools save them."""

import numpy as np
import pytest
import scipy.io

import unfolded_sbl as usbl


def capture(packets=6, antennas=3, tones=56):
    """Each packet has its own timing and phase."""
    random = np.random.default_rng(0)
    delays = random.uniform(0, 0.06, (packets, 1, 3, 1)) + random.uniform(-0.1, 0.2, (packets, 1, 1, 1))
    gains = random.normal(size=(packets, antennas, 3, 1, 2)) @ [1, 1j]
    h = (gains * np.exp(-2j * np.pi * delays * np.arange(tones))).sum(2)
    return h, h + 0.2 * random.normal(size=(*h.shape, 2)) @ [1, 1j]


FORMS = {
    "BTK": lambda h: h,
    "BKT": lambda h: h.transpose(0, 2, 1),
    "KTB": lambda h: h.T,
    "BKTB": lambda h: h.reshape(3, 2, 3, 56).transpose(0, 3, 2, 1),
    "KT": lambda h: h[0].T,
    "BK": lambda h: h[:, 0],
}


@pytest.mark.parametrize("order", FORMS)
def test_a_file_of_estimates_alone_comes_back_cleaner_and_in_its_order(order, command, tmp_path):
    h, y = map(FORMS[order], capture())
    scipy.io.savemat("in.mat", {"csi": y})
    printed = command("in.mat", "out.mat", "--subcarriers", "312.5e3", *["--plot"] * (order == "KT"))
    estimate = scipy.io.loadmat("out.mat")["h"]
    assert f"(--axes y={order})" in printed.out and not printed.err and estimate.shape == h.shape
    assert np.sum(abs(estimate - h) ** 2) < 0.2 * np.sum(abs(y - h) ** 2)
    assert (tmp_path / "out.png").exists() == (order == "KT")


def test_an_order_in_doubt_gets_a_warning_and_two_candidates_an_error(tmp_path):
    np.savez(tmp_path / "flat.npz", csi=np.ones((3, 40, 44, 2), complex))
    with pytest.warns(UserWarning, match="but could be"):
        usbl.read_measurement(tmp_path / "flat.npz", subcarriers=3e4)
    np.savez(tmp_path / "two.npz", first=capture()[0], second=capture()[1])
    with pytest.raises(usbl.InputError, match="--key y=NAME"):
        usbl.read_measurement(tmp_path / "two.npz", subcarriers=3e4)
