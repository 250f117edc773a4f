"""The batches that a training draws."""

import numpy as np
import pytest
import torch
import yaml
from helpers import compose, simulate
from test_training import QUIET, SMALL, weights

from unfolded_sbl._base.config import CONF
from unfolded_sbl.arrays import ula
from unfolded_sbl.training.loss import nmse_loss
from unfolded_sbl.training.run import train
from unfolded_sbl.training.setup import make_data, make_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def test_the_stream_covers_its_ranges_and_validation_is_fixed():
    data = make_data(compose("train", *SMALL, "pilots=[5,8]", "snr_db=[3,9]"))
    batches = [data.batch(number) for number in range(40)]
    snr_db = -10 * torch.cat([batch.noise_variance for batch in batches]).log10()
    assert (
        {batch.y.shape[1] for batch in batches} == {5, 6, 7, 8} and 3 <= snr_db.min() < 3.5 and 8.5 < snr_db.max() <= 9
    )
    assert torch.equal(data.validation_batches()[0].y, data.validation_batches()[0].y)


def test_each_of_several_ranges_is_filled():
    data = make_data(compose("train", *SMALL, "snr_db=[[0,4],[20,24]]", "layers=[[2,4],[9,9]]"))
    snr_db = -10 * torch.cat([data.batch(number).noise_variance for number in range(20)]).log10()
    assert set(snr_db.floor().tolist()) == {0, 1, 2, 3, 20, 21, 22, 23}
    assert set(map(data.layers, range(40))) == {2, 3, 4, 9}


def test_a_matrix_of_beams_is_not_a_list_of_choices():
    batch = make_data(compose("train", *SMALL, "user_array.columns=2", "user_beams=[[1,1],[1,2]]")).batch(0)
    assert batch.user_beams.real.squeeze().tolist() == [[1, 1], [1, 2]]


def test_stored_channels_train(tmp_path):
    np.save(tmp_path / "h.npy", simulate(ula(16), 50).h)
    overrides = [word for word in QUIET if "paths" not in word]
    config = compose("train", *overrides, "channel=stored", f"channel.path={tmp_path}/h.npy", "trainer.max_steps=2")
    trained, start = weights(train(config, tmp_path / "run")), make_model(config).state_dict()
    assert all(not torch.equal(trained[key], start[key]) for key in start)


@pytest.mark.parametrize("path", sorted((CONF / "recipe").glob("[!_]*.yaml")), ids=lambda path: path.stem)
def test_every_recipe_draws_and_runs(path, sionna):
    own = yaml.safe_load(path.read_text(encoding="utf-8"))
    if list(own) == ["defaults"]:  # another name for a recipe
        assert [path.with_stem(name).exists() for name in own["defaults"]] == [True]
        return
    config = compose("train", f"recipe={path.stem}", "init=null")
    batch = make_data(config).batch(0)[:1]
    assert nmse_loss(make_model(config)(batch), batch.h, 0).isfinite()


def test_a_scenario_of_no_weight_changes_no_batch():
    entries = "{pilots:5},{pilots:6},{pilots:7}"
    plain, more = (make_data(compose("train", *SMALL, f"mix=[{own}]")) for own in (entries, "{weight:0}," + entries))
    assert all(torch.equal(plain.batch(number).y, more.batch(number).y) for number in range(8))


@pytest.mark.parametrize(
    ("overrides", "depths"),
    [
        ([], {10, 11, 12, 13, 14}),
        (["layers=null"], {None}),
        (["model.tied=false"], {None}),
        (["model.layers=12"], {None}),
        (["model=lista"], {None}),
    ],
)
def test_only_a_deep_network_of_shared_weights_trains_in_fewer_layers(overrides, depths):
    assert set(map(make_data(compose("train", "array.antennas=16", *overrides)).layers, range(40))) == depths
