import json
import re

import numpy as np
import pytest
import scipy.io
from helpers import simulate
from test_reading import FORMATS, save

import unfolded_sbl as usbl
from unfolded_sbl.io.containers import open_variables


@pytest.fixture
def run(command):
    return lambda *arguments: command(*arguments).out


def capture(path, array=None, drop=(), **options):
    measurement = simulate(array, **options)
    names = ("y", "X", "h", "h_uplink", "positions", "frequency", "uplink_frequency")
    return save(path, {name: np.asarray(getattr(measurement, name)) for name in names if name not in drop})


def printed_nmse(text):
    return float(re.search(r"NMSE: (\S+)", text)[1])


@pytest.mark.parametrize(("name", "most"), [("ula64", 0.009), ("upa8x8", 0.055)])
def test_the_ray_traced_factory(command, shared_data, name, most):
    data = dict(np.load(shared_data / "factory" / f"{name}.npz"))
    np.savez("some.npz", **data | {key: data[key][::9] for key in ("y", "h")})
    classical, learned = command("some.npz", "out.npz", "--model", "offgrid"), command("some.npz", "out.npz")
    assert printed_nmse(learned.out) <= 1.15 * printed_nmse(classical.out) <= most
    assert learned.err == ""
    assert all("Give noise_variance" in line for line in classical.err.splitlines())  # it doubts one channel of 32


def test_every_format_gives_the_same_result(run, tmp_path):
    results = []
    for name in FORMATS:
        run(capture(tmp_path / name), f"out_{name}", *(["--mat-version", "7.3"] if name == "v73.mat" else []))
        with open_variables(tmp_path / f"out_{name}") as found:
            assert {"directions", "gains", "noise_variance", "expected_nmse", "settings", "version"} < found.keys()
            results.append(found["h"].read())
    assert all(np.array_equal(result, results[0]) for result in results) and results[0].shape == (4, 32)
    assert json.loads(scipy.io.loadmat(tmp_path / "out_v5.mat")["settings"][0])["model"] == "learned_prior_uplink"


@pytest.mark.parametrize(
    ("antennas", "drop", "name"),
    [(32, (), "learned_prior_uplink"), (32, ("h_uplink",), "learned_prior"), (8, ("h_uplink",), "learned_prior")],
)
def test_it_picks_an_estimator_and_says_which(run, tmp_path, antennas, drop, name):
    assert f"Estimator: {name} " in run(capture(tmp_path / "a.npz", usbl.arrays.ula(antennas), drop), "out.npz")


@pytest.mark.parametrize(
    ("array", "flags"),
    [(usbl.arrays.ula(32, 0.4), ["--ula", 32, "--spacing", 0.4]), (usbl.arrays.panel(8, 4), ["--panel", "8x4"])],
)
def test_geometry_from_flags_or_csv_and_the_plot(run, tmp_path, array, flags):
    expected = printed_nmse(run(capture(tmp_path / "a.npz", array, ["h_uplink"]), "out.npz"))
    bare = capture(tmp_path / "b.npz", array, ["h_uplink", "positions", "frequency"])
    np.savetxt(tmp_path / "p.csv", array.positions, delimiter=";")
    assert expected < 0.05
    for geometry in ([*flags, "--plot"], ["--positions", "p.csv", "--frequency", 2.17e9]):
        assert printed_nmse(run(bare, "out.npz", *geometry)) == pytest.approx(expected, rel=0.01)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_options_observations_and_baselines(run, tmp_path):
    path = capture(tmp_path / "a.npz", observations=3)
    run(
        path,
        "out.npz",
        "--model",
        "offgrid",
        "--option",
        "grid_points=40",
        "--option",
        "tolerance=1e-2",
        "--precision",
        64,
    )
    gains = np.load(tmp_path / "out.npz")["gains"]
    assert gains.shape == (4, 40, 3) and gains.dtype == np.complex128
    np.save(tmp_path / "train.npy", simulate(count=200, seed=1).h)
    fitted = printed_nmse(run(path, "out.npz", "--model", "lmmse", "--training", "train.npy", "--noise-variance", 0.1))
    assert fitted < printed_nmse(run(path, "out.npz", "--model", "ls"))


def test_a_thousand_antennas(run, tmp_path):
    assert (
        printed_nmse(
            run(capture(tmp_path / "a.npz", usbl.arrays.ula(1024), ["h_uplink"], count=1, pilots=60), "out.npz")
        )
        < 0.01
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.npz", "out.npz"], "cannot read missing.npz"),
        (["a.npz", "a.npz"], "never replaced"),
        (["a.npz", "link.npz"], "never replaced"),
        (["nan.npz", "nowhere/out.npz"], "cannot write in nowhere"),
        (["a.npz", "out.txt"], "end it in .npz"),
        (["a.npz", "out.npz", "--plot", "nowhere/p.png"], "cannot write"),
        (["nan.npz", "out.npz"], "y has NaN or inf in row 1, 3"),
        (["a.npz", "out.npz", "--model", "nomp"], "--noise-variance"),
        (["a.npz", "out.npz", "--model", "a.npz"], "not an unfolded-sbl model"),
        (["a.npz", "out.npz", "--frequency", "2.17"], "check the units"),
        (["a.npz", "out.npz", "--ula", "30"], "30 antennas do not agree"),
        (["a.npz", "out.npz", "--spacing", "0.4"], "need --ula or --panel"),
        (["a.npz", "out.npz", "--option", "grid_points=1000000"], "above the limit"),
        (["a.npz", "out.npz", "--device", "gpu"], "device gpu is not available"),
    ],
)
def test_an_error_is_one_line_and_leaves_no_output(run, tmp_path, arguments, message):
    data = dict(np.load(capture(tmp_path / "a.npz")))
    data["y"][1::2, 0] = np.nan
    np.savez(tmp_path / "nan.npz", **data)
    (tmp_path / "link.npz").symlink_to("a.npz")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(SystemExit, match=message) as stop:
        run(*arguments)
    assert "\n" not in stop.value.code
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_failed_write_keeps_the_old_output(run, tmp_path, monkeypatch):
    path = capture(tmp_path / "a.npz")
    (tmp_path / "out.npz").write_text("old")

    def full_disk(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(SystemExit, match="No space"):
        run(path, "out.npz")
    assert (tmp_path / "out.npz").read_text() == "old" and len(list(tmp_path.iterdir())) == 2
