"""A folder's results belong to the code and the settings that it names, and one run at a time writes them."""

import json
import sys
import uuid
import warnings

import numpy as np
import pytest
import torch
from helpers import compose

import unfolded_sbl as usbl
from unfolded_sbl.cli import evaluate as evaluate_command
from unfolded_sbl.cli import folders
from unfolded_sbl.cli import train as train_command
from unfolded_sbl.cli.shell import short_errors
from unfolded_sbl.evaluation.sweep import sweep
from unfolded_sbl.io import runs, sources
from unfolded_sbl.model.validation import TOO_SHORT
from unfolded_sbl.reports.rows import read_rows
from unfolded_sbl.training.run import settings, train

TINY = ["array.antennas=8", "pilots=8", "snr_db=60", "trials=2"]
SCALED_LS = """
import torch, unfolded_sbl as usbl
class Mine(torch.nn.Module):
    def forward(self, m):
        from .constants import FACTOR
        return usbl.Estimate(FACTOR * torch.linalg.solve(m.X, m.y))
"""


class Project:
    """A user's package in the working directory."""

    def __init__(self, folder):
        self.name = f"project_{uuid.uuid4().hex}"
        self.folder = folder / self.name
        self.folder.mkdir()
        self.edit("method", SCALED_LS)
        self.edit("constants", "FACTOR = 1.0")

    def edit(self, module, code):
        """Also forgets what has been imported, as a new process would."""
        (self.folder / f"{module}.py").write_text(code)
        sources.read_module.cache_clear()
        for name in [name for name in sys.modules if name.startswith(self.name)]:
            del sys.modules[name]


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    return Project(tmp_path)


@pytest.fixture
def launch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, *arguments):
        monkeypatch.setattr(sys, "argv", ["sbl", *arguments])
        command.main()

    return run


@pytest.mark.filterwarnings("always::UserWarning")
def test_an_edited_method_is_run_again_and_the_others_are_not(project, launch, tmp_path, capsys):
    def scores():
        launch(evaluate_command, *TINY, "estimators=[ls,mine]", f"+models.mine._target_={project.name}.method.Mine")
        (table,) = tmp_path.rglob("results.csv")
        return read_rows(table)

    ls, mine = scores()
    assert mine["nmse"] < 1e-3
    project.edit("constants", "FACTOR = 0")
    ls_again, mine = scores()
    assert mine["nmse"] == 1
    assert ls_again == ls  # down to the time that it took
    assert "Reused 1 of 2 points" in capsys.readouterr().err


@pytest.mark.parametrize("role", ["channel._target_={}.Source", "metrics=[{}.score]"])
def test_a_channel_model_and_a_metric_count_too_but_comments_do_not(project, role, tmp_path):
    config = compose("evaluate", role.format(f"{project.name}.constants"))

    def stored_after(code):
        project.edit("constants", code)
        sweep(config, [({}, "reference")], lambda *_: [{"score": [1]}], tmp_path)
        return len(list(tmp_path.glob("points/*")))

    assert [stored_after(code) for code in ("FACTOR = 1.0", "# A remark.\nFACTOR  =  1.0\n", "FACTOR = 2.0")] == [
        1,
        1,
        2,
    ]


@pytest.mark.parametrize("edited", ["loss", "channels"])
def test_a_training_does_not_go_on_with_other_code_or_data(project, tmp_path, edited):
    np.save(tmp_path / "h.npy", np.ones(3))
    config = compose("train", f"loss={project.name}.constants.loss", "channel=stored", f"channel.path={tmp_path}/h.npy")
    runs.claim(tmp_path / "run", settings(config), config)
    runs.claim(tmp_path / "earlier", runs.without_sources(settings(config)), config)
    assert runs.check_folder(tmp_path / "run", settings(config)) == config
    if edited == "loss":
        project.edit("constants", "FACTOR = 2.0")
    else:
        np.save(tmp_path / "h.npy", np.zeros(3))
    with pytest.raises(usbl.InputError, match=r"made before \S*(constants|h.npy) changed"):
        runs.check_folder(tmp_path / "run", settings(config))
    with pytest.warns(UserWarning, match="kept no record"):
        assert runs.check_folder(tmp_path / "earlier", settings(config)) == config


def test_a_second_run_in_a_folder_is_refused(launch, tmp_path):
    with runs.exclusive(tmp_path / "run"):
        with pytest.raises(SystemExit, match="another run is using"):
            launch(evaluate_command, *TINY, "estimators=[ls]", "output_dir=run")
        with pytest.raises(usbl.InputError, match="another run is using"):
            train(compose("train", "array.antennas=8", "validation.pilots=[]"), tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_a_sweeps_folders_say_what_differs_and_earlier_ones_are_found(launch, tmp_path):
    launch(evaluate_command, "-m", *TINY, "estimators=[ls]", "output_dir=sweep", "channel.paths=1,2")
    first, second = sorted((tmp_path / "sweep").glob("[!.]*"))
    assert [folder.name[:-10] for folder in (first, second)] == ["channel.paths-1_", "channel.paths-2_"]
    config = json.loads((first / "run.json").read_text())["config"]
    earlier_name = runs.digest({key: value for key, value in config.items() if key not in ("output_dir", "threads")})
    renamed = first.rename(first.with_name(earlier_name))
    assert folders._job_folder(config, {"channel.paths": "1"}).resolve() == renamed


@pytest.mark.skipif(torch.cuda.is_available() or torch.backends.mps.is_available(), reason="this machine has a GPU")
def test_an_absent_gpu_gets_one_line_when_training(launch, tmp_path):
    with pytest.raises(SystemExit, match=r"^error: .*accelerator[^\n]*$"):
        launch(train_command, "array.antennas=8", "trainer.accelerator=gpu")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("device", ["gpu", "cuda:99", "hpu", "meta"])
def test_an_absent_device_gets_one_line_when_estimating(command, device):
    np.savez("in.npz", y=np.ones((2, 4), complex))
    with pytest.raises(SystemExit, match=f"^error: the device {device} is not available"):
        command("in.npz", "out.npz", "--device", device)


@pytest.mark.parametrize("empty", [torch.empty, np.empty])
def test_a_lack_of_memory_gets_one_line_and_other_failures_keep_their_traceback(empty):
    with pytest.raises(SystemExit, match=r"^error: out of memory[^\n]*$"), short_errors():
        empty(2**58)
    with pytest.raises(RuntimeError, match="negative dimension"), short_errors():
        torch.empty(-1)

    class Greedy(usbl.Estimator):
        def estimate(self, measurement):
            return empty(2**58)

    with pytest.raises((MemoryError, RuntimeError), match="out of memory; take fewer channels"):
        Greedy()(usbl.Measurement(np.ones((1, 4))))


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_short_y_is_mentioned_once_with_the_commands_own_key(capsys):
    model = usbl.load_estimator("offgrid", layers=1)
    with short_errors(train_command._NOISE_ADVICE), warnings.catch_warnings(action="always"):
        for pilots in (4, 6, 4):
            model(
                usbl.channels.simulate(usbl.arrays.ula(8), usbl.channels.Clustered(), 1, pilots, 10, torch.Generator())
            )
    (line,) = [line for line in capsys.readouterr().err.splitlines() if TOO_SHORT in line]
    assert "known_noise=1" in line
    assert "--noise-variance" not in line


def test_a_failed_job_fails_the_sweep_only_after_the_others_have_run(launch, tmp_path, capsys):
    with pytest.raises(SystemExit, match=r"^1$"):
        launch(evaluate_command, "-m", *TINY, "estimators=[ls]", "output_dir=sweep", "channel.paths=1,0,2")
    assert len(list(tmp_path.glob("sweep/*/results.csv"))) == 2
    printed = capsys.readouterr().err
    assert "job 1 channel.paths=0: error: " in printed and "Traceback" not in printed
