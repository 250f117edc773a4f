"""What the benchmarks share: a command line, and measuring wall time, peak memory and NMSE."""

import argparse
import ctypes
import gc
import inspect
import os
import re
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

import unfolded_sbl as usbl
from unfolded_sbl._base.precision import check_device

OUTPUT = Path("outputs/bench")
DATA = Path(os.environ.get("SBL_DATA", "../shared/data"))
RAYS = str(DATA / "munich" / "rays.npz")
DEVICE = check_device(os.environ.get("SBL_DEVICE", "cpu"))
SUFFIX = "" if DEVICE.type == "cpu" else f"_{DEVICE.type}"  # of what is saved, so that the devices' tables stand apart


def load(name: str, **options: Any) -> Any:
    """An estimator on the benchmark's device."""
    return usbl.load_estimator(name, **options).to(DEVICE)


@dataclass(frozen=True)
class Cost:
    """`megabytes` is the peak memory beyond what was held before: the GPU's, or on Linux the process's."""

    seconds: float
    megabytes: float | None
    result: Any

    @property
    def memory(self) -> str:
        return "n/a" if self.megabytes is None else f"{self.megabytes:.0f}"


def _resident(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _watch_memory() -> Callable[[], float | None]:
    """Resets the high-water mark. What it returns gives the rise since."""
    gc.collect()
    if DEVICE.type == "cuda":
        torch.cuda.reset_peak_memory_stats(DEVICE)
        held = torch.cuda.memory_allocated(DEVICE)
        return lambda: (torch.cuda.max_memory_allocated(DEVICE) - held) / 2**20
    if sys.platform != "linux":
        return lambda: None
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = _resident("VmRSS")
    return lambda: _resident("VmHWM") - before


def _clock() -> float:
    torch.get_device_module(DEVICE).synchronize(DEVICE)
    return time.perf_counter()


def warm_up(call: Callable[[], Any]) -> None:
    """On an accelerator, make the `call`: the first compiles kernels and plans transforms."""
    if DEVICE.type != "cpu":
        call()


def measure(call: Callable[[], Any], repeats: int = 1) -> Cost:
    """The median time of `repeats` calls, and their peak memory."""
    risen, times = _watch_memory(), []
    for _ in range(repeats):
        start, result = _clock(), call()
        times.append(_clock() - start)
    return Cost(sorted(times)[repeats // 2], risen(), result)


def decibels(estimated: torch.Tensor, measurement: usbl.Measurement) -> float:
    """Mean NMSE in dB."""
    return float(10 * usbl.nmse(estimated.cpu(), measurement.h.cpu()).mean().log10())


def figure(value: float) -> str:
    """To three digits, or as a whole number."""
    return f"{value:.3g}" if value < 100 else f"{value:,.0f}"


def table(header: list[str], rows: list[list[Any]]) -> str:
    """A Markdown table."""
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def save(name: str, text: str) -> None:
    """Print a table, and keep it for the report."""
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / f"{name}{SUFFIX}.md").write_text(text + "\n", encoding="utf-8")
    print(f"{name}\n{text}\n", flush=True)


def main(*parts: Callable[..., str], **defaults: Any) -> None:
    """Save the table of each of the `parts` under its name. The `defaults` are flags, for those that take them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=sys.modules[parts[0].__module__].__doc__)
    parser.add_argument("--only", choices=by_name, nargs="+", default=list(by_name))
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    for flag, default in defaults.items():
        parser.add_argument(f"--{flag}", type=str if default is None else type(default), default=default)
    flags = vars(parser.parse_args())
    torch.set_num_threads(flags["threads"])
    with threadpool_limits(flags["threads"]):
        for name in flags["only"]:
            wanted = inspect.signature(by_name[name]).parameters
            save(name, by_name[name](**{flag: flags[flag] for flag in wanted}))
