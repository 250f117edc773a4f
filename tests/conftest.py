import gc
import os
from pathlib import Path

import jaxtyping
import pytest
import torch
from jaxtyping import jaxtyped
from on_device import DEVICE, send_work_to_device

# Every call of the axes, the solver and the blocks can be checked against the shapes that it is annotated with.
jaxtyping.install_import_hook(
    [f"unfolded_sbl.{name}" for name in ("axes", "algebra", "sbl.state", "sbl.supports", "sbl.blocks", "sbl.readout")],
    "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))",
)

# Tests run side by side, so each process, and each command that one starts, takes one thread.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

if DEVICE == "cpu":
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # or Sionna and Lightning would take a GPU unasked
    collect_ignore = ["test_on_device.py"]


def pytest_collection_finish():
    """The libraries' millions of objects stay to the end, so the garbage collector need not visit them again."""
    gc.freeze()
    gc.set_threshold(20_000)


def _jaxtyped_unless_nested(**options):
    """The hook builds the check of a nested function anew in each call of the outer one, even if checks are off."""
    return lambda function: function if "<locals>" in function.__qualname__ else jaxtyped(function, **options)


@pytest.fixture(autouse=True)
def _shape_checks(request, monkeypatch):
    """The checks double the time of a small layer, so only the tests marked `shapes` make them."""
    is_checked = request.node.get_closest_marker("shapes") is not None
    jaxtyping.config.update("jaxtyping_disable", not is_checked)
    if not is_checked:
        monkeypatch.setattr(jaxtyping, "jaxtyped", _jaxtyped_unless_nested)


@pytest.fixture(autouse=True)
def _device(monkeypatch):
    if DEVICE != "cpu":
        send_work_to_device(monkeypatch)


@pytest.fixture(autouse=True)
def _rendering(request, monkeypatch):
    """Every evaluation builds its figures, but rendering takes a second, so only the tests marked `draws` do that."""
    from unfolded_sbl.reports import results

    def without_rendering(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(results, "save", lambda *_: None)
            results.write_results(*arguments)

    if request.node.get_closest_marker("draws") is None:
        monkeypatch.setattr("unfolded_sbl.evaluation.run.write_results", without_rendering)
        monkeypatch.setattr("unfolded_sbl.evaluation.run._log_curves", lambda *_: None)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs sbl-estimate in an empty folder, and returns what it printed."""
    from unfolded_sbl.cli.estimate import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        main([str(argument) for argument in arguments])
        return capsys.readouterr()

    return run


@pytest.fixture
def shared_data():
    """Outside data: the folder that SBL_DATA names, or ../shared/data beside the checkout."""
    folder = Path(os.environ.get("SBL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the outside data is absent")
    return folder


@pytest.fixture
def sionna():
    return pytest.importorskip("sionna.phy")
