"""What a GPU needs of the code, checked without one: few kernels, and next to no values read back."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from counting import Counts
from helpers import rng, simulate
from on_device import cpu_only

import unfolded_sbl as usbl
from unfolded_sbl.channels import Motion, Ofdm
from unfolded_sbl.model.problem import Problem
from unfolded_sbl.sbl import rescaling as links
from unfolded_sbl.sbl.state import State
from unfolded_sbl.sbl.supports.choosing import make_grid

LINKS = {"whole grid": {}, "working set": {"ofdm": Ofdm(100, 1e5), "motion": Motion(3)}}


def meta_state(model, measurement):
    problem = Problem.of(measurement, torch.complex64)
    pattern = replace(problem.pattern, matrices={0: problem.pattern.X.to("meta")})
    problem = replace(problem, y=problem.y.to("meta"), pattern=pattern)
    grid = make_grid(model.grid, problem.aperture, model.grid_points, model.oversampling)
    link = links.downlink(problem, grid)
    vars(link.sensing)["unused_elements"] = None  # it is decided once for a link, and here every element is heard
    return State.initial(grid, [link], model.depth, model.start)


@pytest.mark.parametrize("support", LINKS)
@pytest.mark.parametrize("name", ["offgrid", "learned_prior"])
def test_a_layer_reads_no_value(name, support):
    """The meta device has shapes and no values, so any read fails."""
    model = usbl.load_estimator(name).requires_grad_(False).to("meta")
    state = meta_state(model, simulate(count=2, uplink=None, **LINKS[support]))
    for _ in range(3):
        state = model.layers[0](state)
    assert state.downlink.mean.is_meta and state.layer == 3


def test_no_call_of_eigh_gets_more_matrices_than_cuda_takes(monkeypatch):
    h = torch.randn(128, 4, 2, 273, dtype=torch.complex64, generator=rng())
    leading, counts, eigh = torch.linalg.svd(h.movedim(3, 1)).U.movedim(1, 3)[:, :, 0], [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrices: counts.append(len(matrices)) or eigh(matrices))
    assert (usbl.feedback.sgcs(leading, h) > 0.999).all()
    assert max(counts) < 31000 < sum(counts)


@cpu_only
def test_a_pusch_slot_keeps_to_its_counts(sionna):
    from unfolded_sbl.sionna import ChannelEstimator
    from unfolded_sbl.sionna.pusch import PuschLink

    sionna.config.seed = 0
    link = PuschLink()
    slot, block = link.send(1, 2), ChannelEstimator(link.grid, use_data=False)
    depths = []
    block.model.register_forward_hook(
        lambda module, inputs, estimate: depths.append(int(estimate.layers.numpy().max()))
    )
    with torch.no_grad():
        counts = Counts(lambda: block(slot.y, slot.no))
    (layers,) = depths  # both users are fitted in one call
    # Outside the layers, half of the reads check the input and the output. The rest are gates, which spare more work.
    assert counts.calls.total() <= 850 + 700 * layers and counts.reads.total() <= 27 + layers
    torch.testing.assert_close(counts.result, block(slot.y, slot.no), rtol=1e-4, atol=1e-4)


@cpu_only
def test_a_sample_of_the_calls_agrees_on_a_simulated_device(sionna):
    """That device refuses, as CUDA does, to mix its tensors with the CPU's. It needs a process of its own."""
    sample = "(neither_uploads and time or masking) and learned_prior or sionna_block and ports1"
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("test_on_device.py"), "-k", sample]
    run = subprocess.run(command, env=os.environ | {"SBL_DEVICE": "simulated"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
