"""The experiments on FDD, and the scores of several users as metrics and as losses."""

import math

import pytest
import torch
from helpers import compose, rng, simulate
from test_docs import blocks
from test_evaluation import run

import unfolded_sbl as usbl
from unfolded_sbl.channels.source import complex_normal
from unfolded_sbl.evaluation.scenario import Scenario
from unfolded_sbl.training.loss import sgcs_loss, sum_rate_loss
from unfolded_sbl.training.task import Task

SMALL = ["array.antennas=16", "channel.paths=1", "pilots=8", "estimators=[ls]"]


def weaker_of_a_pair(estimate, measurement):
    return measurement.h.unflatten(0, (-1, 2)).norm(dim=2).amin(1)


def for_both_of_a_pair(estimate, measurement):
    return weaker_of_a_pair(estimate, measurement).repeat_interleave(2)


def test_a_metric_sees_the_users_that_are_served_together(tmp_path):
    (each,) = run(tmp_path / "a", *SMALL, "trials=6", "metrics=[test_fdd.for_both_of_a_pair]")
    (pairs,) = run(tmp_path / "b", *SMALL, "trials=6", "+users=2", "metrics=[test_fdd.weaker_of_a_pair]")
    assert each["for_both_of_a_pair"] == pytest.approx(pairs["weaker_of_a_pair"])
    with pytest.raises(usbl.InputError, match="groups of users=2"):
        run(tmp_path / "c", *SMALL, "trials=5", "metrics=[sum_rate]")


def test_no_batch_divides_a_group():
    scenario = Scenario(compose("evaluate", *SMALL, "+users=4", "trials=260"))
    assert [len(batch) for batch in scenario.measurements()] == [248, 12]


def test_a_better_estimate_serves_more(tmp_path):
    ls, oracle = run(tmp_path, "experiment=multi_user", *SMALL, "estimators=[ls,oracle]", "trials=8")
    assert ls["sum_rate"] + 3 < oracle["sum_rate"] and ls["sgcs"] == pytest.approx(ls["beamforming_gain"], rel=1e-4)


class Filter(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(complex_normal((8, 8), rng(1)))

    def forward(self, measurement):
        return usbl.Estimate(measurement.y @ self.weights)


@pytest.mark.parametrize("loss", [sum_rate_loss, sgcs_loss])
def test_a_score_trains_a_network(loss):
    batch = simulate(usbl.arrays.ula(8), 32, 8, pilot_kind="identity")
    task = Task(Filter(), loss=loss)
    optimizer = torch.optim.Adam(task.model.parameters(), 0.15)
    before = usbl.feedback.sgcs(task.estimate(batch).channel, batch.h).mean()
    for _ in range(50):
        optimizer.zero_grad()
        task.losses(batch, None, rng())[0].backward()
        optimizer.step()
    assert before < 0.3 < 0.7 < usbl.feedback.sgcs(task.estimate(batch).channel, batch.h).mean()


def test_perfect_knowledge_gives_the_published_rates(tmp_path):
    """15.32 with the pseudo-inverse and 13.16 with the matched filter. 1,000 draws are good to about 0.2."""
    settings = ["estimators=[ls]", "sector_pilots=false", "bits=[]", "trials=1000"]
    perfect, _ = run(tmp_path, "experiment=sum_rate", *settings)
    assert (perfect["pseudo_inverse"], perfect["matched_filter"]) == pytest.approx((15.32, 13.16), abs=0.25)


def test_the_example_of_the_manual(monkeypatch):
    monkeypatch.setattr("unfolded_sbl.feedback.sector._STEPS", 60)
    names = {}
    exec(blocks("docs/fdd.md")[0], names)
    assert names["rates"].mean() > 13


def test_the_loop_from_pilots_to_the_sum_rate(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_sbl.feedback.sector._STEPS", 60)
    perfect, unquantised, few, many = run(tmp_path, "experiment=sum_rate", "bits=[6,30]", "trials=40")
    assert perfect["sum_rate"] - 3.5 < few["sum_rate"] < many["sum_rate"] - 0.7
    assert many["sum_rate"] == pytest.approx(unquantised["sum_rate"], abs=0.3) and many["published"] == 14.19


def test_the_codebooks_match_outside_figures_on_cdl(sionna, tmp_path):
    """Those of z3rd3n/codebooks for CDL-C. 60 channels are good to about 0.02."""
    settings = ["channels.CDL-A=null", "channels.UMa=null", "estimators=[ls]", "combinations=[2,4]", "bits=[]"]
    rows = run(tmp_path, "experiment=feedback", *settings, "trials=60")
    perfect, noisy = ([row["sgcs"] for row in half] for half in (rows[:4], rows[4:]))
    assert perfect == pytest.approx([1, 0.623, 0.845, 0.897], abs=0.03) and noisy[3] < perfect[3]


def test_an_extrapolation_predicts_its_error(shared_data, tmp_path):
    rays = f"channel.path={shared_data}/munich/rays.npz"
    settings = ["array.columns=4", "array.rows=4", "pilots=16", "duplex_mhz=50", "estimators=[learned_prior]"]
    reused, ours = run(tmp_path, "experiment=extrapolation", rays, *settings, "trials=24")
    assert ours["sgcs"] > reused["sgcs"] + 0.05 and abs(10 * math.log10(ours["expected_nmse"] / ours["nmse"])) < 3


def test_close_paths_are_less_sure_to_extrapolate_than_distant_ones():
    tones = usbl.channels.Ofdm(32, 500e3).offsets
    delays = torch.tensor([[100e-9, 130e-9], [100e-9, 700e-9]], dtype=torch.float64)
    h = torch.exp(-2j * math.pi * delays[..., None] * tones).sum(1, keepdim=True)
    y = h + 0.03 * complex_normal((1, 1, 32), rng())
    measurement = usbl.Measurement(y, subcarriers=tones, output_subcarriers=tones + 40e6, noise_variance=0.03**2)
    close, distant = usbl.load_estimator("offgrid")(measurement).posterior_nmse
    assert close > 10 * distant
