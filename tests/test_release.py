"""What was written for the latest release still runs: its README, its docs and its weights."""

import io
import re
import shlex
import subprocess
import sys
import tarfile

import numpy as np
import pytest
import scipy.io
import torch
import yaml
from helpers import ROOT, compose, distance, error, simulate
from test_docs import blocks, run

import unfolded_sbl as usbl
from unfolded_sbl.cli import estimate_flags
from unfolded_sbl.cli.overrides import check_overrides
from unfolded_sbl.config import build, flatten

RELEASE = "3bfa6c1"
# Both trees run this, so it holds only what the release has.
PROGRAM = """
import sys, torch, unfolded_sbl as usbl
weights, results = sys.argv[1], {}
for label, array in (("line", usbl.arrays.ula(32)), ("panel", usbl.arrays.panel(6, 4))):
    m = usbl.channels.simulate(
        array, usbl.channels.Clustered(2, 2), 2, 16, 10, torch.Generator().manual_seed(0),
        uplink=usbl.channels.Uplink(), observations=1 + (label == "panel"),
    )
    models = [(f"{weights}/{name}.pt", {}) for name in ("learned_step", "learned_prior", "learned_prior_uplink")]
    models += [(name, {"layers": 20, "readout": "mean"}) for name in ("sbl", "offgrid", "offgrid_uplink")]
    for model, options in [*models, ("ls", {}), ("overcomplete_l1", {}), ("oracle", {})]:
        results[label, model] = usbl.load_estimator(model, dtype=torch.complex128, **options)(m).channel
names = {module.__name__: module.__all__ for module in (usbl, usbl.sbl, usbl.baselines, usbl.channels, usbl.arrays)}
if __name__ == "__main__":
    torch.save((results, names, usbl.__file__), sys.argv[2])
"""


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True)
    if archive.returncode != 0:
        pytest.skip(f"this checkout's history lacks {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def test_its_weights_and_names_give_the_same_estimates(release, monkeypatch):
    arguments = [str(release / "unfolded_sbl" / "weights"), str(release / "results.pt")]
    subprocess.run([sys.executable, "-c", PROGRAM, *arguments], cwd=release, check=True)
    expected, names, package = torch.load(arguments[1])
    monkeypatch.setattr(sys, "argv", ["", *arguments])
    today = run(PROGRAM)
    assert package.startswith(str(release)) and len(expected) == 18
    for key, channel in expected.items():
        assert distance(today["results"][key], channel) < 1e-9, key
    assert all(set(public) <= set(today["names"][module]) for module, public in names.items())


@pytest.mark.parametrize("page", ["README.md", "docs/experiments.md"])
def test_its_python_examples(release, page, capsys):
    run(blocks(release / page)[0])
    printed = re.findall(r"tensor\(([\d.e-]+)", capsys.readouterr().out)
    assert printed and all(float(value) < 0.15 for value in printed)


def test_its_examples_with_files(release, sionna, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (reading, from_sionna), measurement = blocks(release / "docs/data.md"), simulate()
    capture = {"rx": measurement.y.T, "X": measurement.X, "positions": measurement.positions, "frequency": 2.17e9}
    scipy.io.savemat("capture.mat", {key: np.asarray(value) for key, value in capture.items()})
    run("import unfolded_sbl as usbl\n" + reading)
    assert usbl.nmse(scipy.io.loadmat("estimate.mat")["h"], measurement.h).mean() < 0.02
    sionna.config.seed = 0
    names = run(from_sionna)
    assert usbl.nmse(names["h_hat"], names["h"]).mean() < 0.03


def test_its_extensions(release):
    step, ridge = map(run, blocks(release / "docs/extending.md"))
    assert error(usbl.load_estimator("offgrid", grid_step=step["SoftSignStep"]()), simulate()) < 0.05
    assert error(ridge["Ridge"](), simulate(pilots=64)) < 0.02


def test_its_commands_are_still_understood(release):
    pages = "".join(page.read_text(encoding="utf-8") for page in [release / "README.md", *release.glob("docs/*.md")])
    pattern = r"^ *(?:srun )?(?:python (train|evaluate)\.py|sbl-(estimate))(.*)"
    commands = re.findall(pattern, pages.replace("\\\n", ""), re.MULTILINE)
    assert len(commands) > 35
    for hydra_name, plain_name, line in commands:
        words = shlex.split(line, comments=True)
        if plain_name:
            assert estimate_flags.parse(words).output.stem == "estimate"
        else:
            check_overrides(hydra_name, words)


def test_its_configs_still_build_and_none_lost_a_key(release):

    for path in release.glob("conf/*/[!_]*.yaml"):
        group, released = path.parent.name, yaml.safe_load(path.read_text(encoding="utf-8"))
        if group in ("model", "array", "channel"):
            assert flatten(released).keys() <= flatten(compose("train", f"{group}={path.stem}")[group]).keys()
            assert "path" in released or build(released) is not None
    for name in ("train", "evaluate"):
        assert yaml.safe_load((release / f"conf/{name}.yaml").read_text()).keys() - {"defaults"} <= compose(name).keys()
