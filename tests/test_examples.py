"""The notebooks run, and show what they say."""

import json

import matplotlib
import pytest
from helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")


def run(name):
    matplotlib.use("agg")
    names = {}
    for cell in json.loads((ROOT / "examples" / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    names["plt"].close("all")
    return names


def test_estimating(capsys):
    errors = run("1_estimate_a_channel")["errors"]
    assert min(errors, key=errors.get) == "learned_prior" and "element order" in capsys.readouterr().out


def test_replacing_sionnas_estimator(sionna):
    names = run("2_replace_sionnas_estimator")
    (their_nmse, our_nmse), (their_ber, our_ber) = names["nmse"].values(), names["ber"].values()
    assert max(our_nmse) < 0.3 * min(their_nmse) and sum(our_ber) < 0.5 * sum(their_ber)


def test_training_a_layer():
    curves = run("3_train_your_own_layer")["curves"]
    assert curves["mine"][-1] < 0.5 * curves["offgrid"][-1]
