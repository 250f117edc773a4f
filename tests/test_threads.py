"""Estimates on several threads, and beside the user's own: torch's process-wide state stays the user's."""

import subprocess
import sys
import threading

import pytest
import torch
from helpers import ROOT, simulate
from on_device import DEVICE, cpu_only

import unfolded_sbl as usbl
from unfolded_sbl._base.threads import on_all_cores
from unfolded_sbl.channels.source import reproducibly

PRODUCTS = torch.backends.cuda.matmul if DEVICE.startswith("cuda") else torch.backends.mkldnn.matmul
MEDIUM = "tf32" if DEVICE.startswith("cuda") else "bf16"


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _default_products():
    yield
    torch.set_float32_matmul_precision("highest")
    for setting in (torch.backends, torch.backends.mkldnn.matmul, torch.backends.cuda.matmul):
        setting.fp32_precision = "none"


def in_new_thread(work):
    results = []
    thread = threading.Thread(target=lambda: results.append(work()))
    thread.start()
    thread.join()
    return results[0]


class Watching(usbl.Estimator):
    def __init__(self, look):
        super().__init__()
        self.look = look

    def estimate(self, measurement):
        self.look()
        return usbl.Estimate(measurement.h)


@cpu_only
@pytest.mark.parametrize("name", ["offgrid", "learned_prior", "nomp"])
def test_two_cores_give_the_bits_of_one(name, request, monkeypatch):
    measurement, model = simulate(count=16), usbl.load_estimator(name)
    alone, pattern, names = model(measurement).channel, usbl.Measurement.pattern, set()
    request.getfixturevalue("two_threads")
    monkeypatch.setattr(usbl.Measurement, "pattern", lambda own: names.add(threading.current_thread()) or pattern(own))
    assert torch.equal(model(measurement).channel, alone) and names - {threading.current_thread()}


def test_workers_take_one_thread_and_leave_the_users_count_alone(two_threads):
    counts = on_all_cores(lambda _: (torch.get_num_threads(), in_new_thread(torch.get_num_threads)), range(4))
    assert list(counts) == [(1, 2)] * 4


def test_a_failure_in_a_worker_reaches_the_caller(two_threads):
    with pytest.raises(ZeroDivisionError):
        list(on_all_cores(lambda number: 1 / number, [1, 0, 2]))


def test_estimates_work_after_the_main_thread_has_ended():
    program = """
import atexit, threading, torch, helpers, unfolded_sbl as usbl
torch.set_num_threads(2)
def estimate():
    print(helpers.error(usbl.load_estimator("learned_prior"), helpers.simulate(count=16)) < 0.02)
atexit.register(estimate)
threading.Thread(target=lambda: (threading.main_thread().join(), estimate())).start()
"""
    result = subprocess.run([sys.executable, "-c", program], cwd=ROOT / "tests", capture_output=True, text=True)
    assert result.stdout.split() == ["True", "True"], result.stderr


def test_reduced_products_are_off_until_the_last_estimate_ends():
    torch.set_float32_matmul_precision("medium")
    measurement, inside, leave, seen = simulate(), threading.Event(), threading.Event(), []
    first = threading.Thread(target=Watching(lambda: (inside.set(), leave.wait(10))), args=(measurement,))
    first.start()
    inside.wait(10)
    Watching(lambda: (leave.set(), first.join(), seen.append(PRODUCTS.fp32_precision)))(measurement)
    assert seen == ["ieee"] and PRODUCTS.fp32_precision == MEDIUM


def test_an_inherited_precision_stays_inherited():
    torch.backends.fp32_precision, seen = "tf32", []
    Watching(lambda: seen.append(PRODUCTS.fp32_precision))(simulate())
    seen.append(PRODUCTS.fp32_precision)
    torch.backends.fp32_precision = "ieee"
    assert [*seen, PRODUCTS.fp32_precision] == ["ieee", "tf32", "ieee"]


def test_overlapping_simulations_give_the_default_dtype_back():
    first, second = reproducibly(), reproducibly()
    torch.set_default_dtype(torch.float64)
    try:
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        during = torch.get_default_dtype()
        second.__exit__(None, None, None)
        assert (during, torch.get_default_dtype()) == (torch.float32, torch.float64)
    finally:
        torch.set_default_dtype(torch.float32)
