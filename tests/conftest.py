import os
from pathlib import Path

import pytest
import torch
from jaxtyping import install_import_hook

# While the tests run, every call inside sbl/ is checked against the shapes that it is annotated with.
install_import_hook("unfolded_sbl.sbl", "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))")

# Tests run side by side, so each process, and each command that one starts, takes one thread.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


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
