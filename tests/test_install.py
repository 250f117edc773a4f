import os
import subprocess
import sys

from helpers import ROOT


def test_an_installed_wheel_finds_its_configs_and_weights(tmp_path):
    site = tmp_path / "site"
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([*pip, "--target", site, ROOT], check=True)
    assert {path.name for path in (site / "bin").iterdir()} == {
        "sbl-calibrate",
        "sbl-estimate",
        "sbl-evaluate",
        "sbl-merge",
        "sbl-trace",
        "sbl-train",
    }
    settings = ["experiment=installed", "trials=1", "pilots=50", "estimators=[learned_prior]", "output_dir=out"]
    # Renamed, so that falling back on the checkout would fail.
    (site / "unfolded_sbl/conf/experiment/fig6b.yaml").rename(site / "unfolded_sbl/conf/experiment/installed.yaml")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), os.environ.get("PYTHONPATH", "")])}
    subprocess.run([site / "bin" / "sbl-evaluate", *settings], cwd=tmp_path, env=environment, check=True)
    assert "6b,learned_prior,150" in (tmp_path / "out" / "results.csv").read_text()
