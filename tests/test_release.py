"""What was written for each release still runs: its calls, its README, its docs and its weights."""

import importlib
import io
import pickle
import re
import shlex
import subprocess
import sys
import tarfile
from functools import cache

import numpy as np
import pytest
import scipy.io
import torch
import yaml
from helpers import ROOT, compose, distance, error, simulate
from test_docs import blocks, run

import unfolded_sbl as usbl
from unfolded_sbl.base.config import build, flatten
from unfolded_sbl.cli import estimate_flags
from unfolded_sbl.cli.overrides import check_overrides

RELEASES = {"3bfa6c1": 18, "2bdce3a": 133, "42420c0": 58}  # and how many results their calls give
composed, checked = cache(compose), cache(lambda name, words: check_overrides(name, list(words)))  # releases share most
RECORD = """
import importlib, pickle, sys, torch, unfolded_sbl as usbl
sys.path.append(sys.argv[1])
calls, weights = importlib.import_module(sys.argv[2]), sys.argv[3]
record = {"results": dict(calls.results(weights)), "package": usbl.__file__}
record["names"] = {m.__name__: m.__all__ for m in (usbl, usbl.sbl, usbl.baselines, usbl.channels, usbl.arrays)}
record["pickles"] = [pickle.dumps(usbl.load_estimator(name)) for name in ("offgrid", "learned_prior", "ls")]
torch.save(record, "record.pt")
"""


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release") / request.param
    archive = subprocess.run(["git", "-C", ROOT, "archive", request.param], capture_output=True)
    if archive.returncode != 0:
        pytest.skip(f"this checkout's history lacks {request.param}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def test_its_calls_and_weights_give_the_same_numbers(release):
    name, weights = f"calls_{release.name}", str(release / "unfolded_sbl" / "weights")
    subprocess.run([sys.executable, "-c", RECORD, ROOT / "tests" / "released", name, weights], cwd=release, check=True)
    record, calls = torch.load(release / "record.pt"), importlib.import_module(f"released.{name}")
    today = dict(calls.results(weights))
    assert record["package"].startswith(str(release)) and len(record["results"]) == RELEASES[release.name]
    for key, expected in record["results"].items():
        assert distance(today[key].flatten(), expected.flatten()) < 1e-9, key
    for module, public in record["names"].items():
        assert set(public) <= set(importlib.import_module(module).__all__)
    for pickled, limit in zip(record["pickles"], (0.01, 0.01, 0.7), strict=True):
        assert error(pickle.loads(pickled), simulate()) < limit


def test_its_sionna_block_is_no_worse(release, sionna):
    calls = importlib.import_module(f"released.calls_{release.name}")
    if not hasattr(calls, "link_errors"):
        pytest.skip("a later release added the block")
    errors = calls.link_errors(release / "unfolded_sbl" / "weights")
    assert all(new < 1.1 * old for new, old in zip(errors, calls.LINK_ERRORS, strict=True))


@pytest.mark.parametrize(
    ("page", "most"), [("README.md", 0.002), ("docs/experiments.md", 0.005), ("docs/apertures.md", 0.02)]
)
def test_its_python_examples(release, page, most, capsys):
    if not (release / page).exists():
        pytest.skip("a later release added this page")
    run(blocks(release / page)[0])
    printed = re.findall(r"tensor\(([\d.e-]+),", capsys.readouterr().out)
    assert min(map(float, printed)) < most and max(map(float, printed)) < 0.15, printed


def test_its_examples_with_files(release, sionna, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reading, *others = blocks(release / "docs/data.md")
    from_sionna = (others or blocks(release / "docs/sionna.md"))[-1]
    measurement = simulate()
    capture = {"rx": measurement.y.T, "X": measurement.X, "positions": measurement.positions, "frequency": 2.17e9}
    scipy.io.savemat("capture.mat", {key: np.asarray(value) for key, value in capture.items()})
    run("import unfolded_sbl as usbl\n" + reading)
    assert usbl.nmse(scipy.io.loadmat("estimate.mat")["h"], measurement.h).mean() < 0.02
    sionna.config.seed = 0
    names = run(from_sionna)
    assert usbl.nmse(names["h_hat"], names["h"]).mean() < 0.03


def test_its_extensions(release):
    step, ridge, *axes = map(run, blocks(release / "docs/extending.md"))
    for axis in axes:
        assert usbl.nmse(axis["estimate"].channel, axis["measurement"].h) < 0.002
    assert error(usbl.load_estimator("offgrid", grid_step=step["SoftSignStep"]()), simulate()) < 0.05
    assert error(ridge["Ridge"](), simulate(pilots=64)) < 0.02


def test_its_commands_are_still_understood(release):
    pages = "".join(page.read_text(encoding="utf-8") for page in [release / "README.md", *release.glob("docs/*.md")])
    pattern = r"^ *(?:srun )?(?:python (train|evaluate)\.py|sbl-(estimate|calibrate))(.*)"
    commands = re.findall(pattern, pages.replace("\\\n", ""), re.MULTILINE)
    assert len(commands) > 25
    parsers = {"estimate": estimate_flags.parse, "calibrate": estimate_flags.parse_calibration}
    for hydra_name, plain_name, line in commands:
        words = shlex.split(line, comments=True)
        if plain_name:
            assert parsers[plain_name](words).output.stem in ("estimate", "site")
        else:
            checked(hydra_name, tuple(words))


def test_its_configs_still_build_and_none_lost_a_key(release):
    for path in release.glob("conf/*/[!_]*.yaml"):
        group, released = path.parent.name, yaml.safe_load(path.read_text(encoding="utf-8"))
        assert (ROOT / "conf" / group / path.name).exists()
        if group in ("model", "array", "channel"):
            today = composed("train", f"{group}={path.stem}", *["channel.path=x"] * ("path" in released))[group]
            assert flatten(released).keys() <= flatten(today).keys()
            assert "path" in released or type(build(released)) is type(build(today))
    for name in ("train", "evaluate"):
        assert (
            yaml.safe_load((release / f"conf/{name}.yaml").read_text()).keys() - {"defaults"} <= composed(name).keys()
        )
