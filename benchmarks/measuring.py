"""What the benchmarks measure: wall time, peak memory and NMSE."""

import ctypes
import gc
import re
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

import unfolded_sbl as usbl

OUTPUT = Path("outputs/bench")


@dataclass(frozen=True)
class Cost:
    """`megabytes` is the peak resident memory beyond what the process held before; None except on Linux."""

    seconds: float
    megabytes: float | None
    result: Any

    @property
    def memory(self) -> str:
        return "n/a" if self.megabytes is None else f"{self.megabytes:.0f}"


def _resident(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(call: Callable[[], Any], repeats: int = 1) -> Cost:
    """The median time of `repeats` calls, and their peak memory."""
    linux = sys.platform == "linux"
    gc.collect()
    if linux:
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed memory unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
        before = _resident("VmRSS")
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return Cost(sorted(times)[repeats // 2], _resident("VmHWM") - before if linux else None, result)


def decibels(estimated: torch.Tensor, measurement: usbl.Measurement) -> float:
    """Mean NMSE in dB."""
    return float(10 * usbl.nmse(estimated, measurement.h).mean().log10())


def table(header: list[str], rows: list[list[Any]]) -> str:
    """A Markdown table."""
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def save(name: str, text: str) -> None:
    """Print a table, and keep it for the report."""
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    print(f"{name}\n{text}\n", flush=True)
