"""The examples in the README and the docs run as printed."""

import re
import shlex
import sys

import pytest
from helpers import ROOT, error, simulate

import unfolded_sbl as usbl
from unfolded_sbl.cli import evaluate, train
from unfolded_sbl.reports.rows import read_rows


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def run(code):
    names = {}
    exec(code, names)
    return names


@pytest.mark.parametrize(("page", "most"), [("README.md", 0.002), ("docs/experiments.md", 0.005)])
def test_the_python_example(page, most):
    names = run(blocks(page)[0])
    assert error(usbl.load_estimator("learned_prior"), names["measurement"]) < most


def test_the_wideband_example():
    names = run(blocks("docs/apertures.md")[0])
    assert usbl.nmse(names["estimate"].channel, names["measurement"].h).mean() < 0.02


def test_the_prediction_example():
    names = run(blocks("docs/apertures.md")[1])
    assert usbl.nmse(names["estimate"].channel, names["measurement"].h).mean() < 0.01


def test_the_examples_of_paths_and_packets():
    names = run("".join(blocks("docs/paths.md")))
    assert names["paths"].directions.flatten().sort().values.tolist() == pytest.approx([0.1, 0.13], abs=3e-3)
    names = run(blocks("docs/captures.md")[0])
    assert usbl.nmse(names["estimate"].channel, (names["h"] * names["offsets"][-1])[None]) < 0.002


def test_the_site_example():
    names = run(blocks("docs/sites.md")[0])
    assert usbl.nmse(names["estimate"].channel, names["measurement"].h).mean() < 0.03


def test_the_round_trip_from_sionna(sionna, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sionna.config.seed = 0
    names = run(blocks("docs/sionna.md")[1])
    assert usbl.nmse(names["h_hat"], names["h"]).mean() < 0.03


def test_the_uplink_example(sionna, capsys):
    sionna.config.seed = 0
    run(blocks("docs/sionna.md")[0])
    assert capsys.readouterr().out == "bit errors: 0\n"


def test_the_outside_estimator():
    measurement = simulate(snr_db=-15)
    ridge = error(run(blocks("docs/extending.md")[1])["Ridge"](), measurement)
    assert ridge < min(0.9, error(usbl.load_estimator("ls"), measurement))


def test_the_outside_axis():
    names = run(blocks("docs/extending.md")[2])
    assert usbl.nmse(names["estimate"].channel, names["measurement"].h) < 0.002
    assert names["estimate"].paths(1).extras["motion"].flatten().tolist() == pytest.approx([200, 15e3], rel=0.02)


def test_the_outside_grid_step_trains_and_joins_a_plot(tmp_path, monkeypatch):
    code, (training, comparison) = blocks("docs/extending.md")[0], blocks("docs/extending.md", "sh")[0].splitlines()
    (tmp_path / "my_steps.py").write_text(code, encoding="utf-8")
    small = ["array.antennas=24", "channel.paths=1"]
    brief = ["trainer.max_steps=3", "validation.pilots=[]", "model.layers=50"]  # as deep as the offgrid beside it
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [*shlex.split(training)[1:], *small, *brief])
    train.main()
    with pytest.raises(usbl.InputError, match=r"trust=\['my_steps.SoftSignStep'\]"):
        usbl.load_estimator(tmp_path / "runs/soft/model.pt")
    trained = usbl.load_estimator(tmp_path / "runs/soft/model.pt", trust="my_steps.SoftSignStep")
    shares = {round(float(layer.grid_step.log_share.exp()), 6) for layer in trained.layers}
    assert len(shares - {0.02}) > 10  # each layer has learned its own
    monkeypatch.setattr(sys, "argv", [*shlex.split(comparison)[1:], *small, "pilots=16", "output_dir=out"])
    evaluate.main()
    assert [row["nmse"] < 0.1 for row in read_rows(tmp_path / "out" / "results.csv")] == [True, True]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_example_from_numpy_to_a_gradient():
    names = run("".join(blocks("docs/python.md")))
    gradient, loss = names["pilots"].grad, float(names["loss"].detach())
    X = names["X"] - (0.05 * gradient / gradient.norm()).numpy()
    y, h = names["h"] @ X.T + names["noise"], names["h"]
    moved = usbl.Measurement(y, X, names["positions"], names["frequency"], h=h, noise_variance=0.25)
    assert loss < 0.003 and loss - error(names["model"], moved) == pytest.approx(0.05 * float(gradient.norm()), rel=0.3)


@pytest.mark.filterwarnings("error")
def test_the_sounding_reference_signal():
    names = run(blocks("docs/patterns.md")[0])
    estimate, paths = names["estimate"], names["estimate"].paths(3)
    assert usbl.nmse(estimate.channel, names["h"]) < min(2e-4, 2 * estimate.expected_nmse)
    assert sorted(paths.delays[0].tolist()) == pytest.approx(sorted(names["delays"]), abs=2e-9)
    assert sorted(paths.dopplers[0].tolist()) == pytest.approx(sorted(names["dopplers"]), abs=0.5)


def test_the_reflecting_surface():
    names = run(blocks("docs/patterns.md")[1])
    assert usbl.nmse(names["estimate"].channel, names["measurement"].h).mean() < 0.005
