"""Whole processes on the CPU: their start, and their use of two cores. Run it on an idle machine.

python -m benchmarks.commands
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

from unfolded_sbl.reports.rows import read_rows

from .measuring import main, measure, table
from .speed import BATCH, channels


def _write(path: str, count: int) -> None:
    part = channels(min(count, BATCH)).to("cpu")[torch.arange(count) % BATCH]
    np.savez(path, y=part.y, X=part.X, positions=part.positions, frequency=part.frequency)


def starting() -> str:
    """Commands that do no work."""
    rows = []
    for command in ("sbl-estimate --help", "sbl-evaluate --help", "sbl-train --help", "sbl-train trainr.max_steps=3"):
        program, *arguments = command.split()
        run = partial(subprocess.run, [Path(sys.executable).with_name(program), *arguments], capture_output=True)
        rows.append([f"`{command}`", f"{measure(run, 3).seconds:.1f}"])
    return table(["", "seconds"], rows)


def pinned(command: str, cores: int, root: str) -> tuple[float, np.ndarray]:
    """The seconds that a command takes on so many cores, in a new folder under `root`, and the numbers it writes."""
    (program, *arguments), folder = command.split(), Path(tempfile.mkdtemp(dir=root))
    held = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))]
    environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    line, start = [*held, Path(sys.executable).with_name(program), *arguments], time.perf_counter()
    subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True)
    seconds = time.perf_counter() - start
    if program == "sbl-estimate":
        return seconds, np.load(folder / "h.npz")["h"]
    return seconds, np.array([row["nmse"] for row in read_rows(folder / "results.csv")])


def cores() -> str:
    """Whole commands, with no flag, on one core, two, two and one, so that a steady drift cancels."""
    rows = []
    commands = {
        "`sbl-estimate --model offgrid`, 512 channels": "sbl-estimate ../512.npz h.npz --model offgrid",
        "`sbl-estimate`, 4,096 channels": "sbl-estimate ../4096.npz h.npz",
        "`evaluate.py trials=200 pilots=70`": "sbl-evaluate trials=200 pilots=70 output_dir=.",
    }
    with tempfile.TemporaryDirectory() as root:
        for count in (512, 4096):
            _write(f"{root}/{count}.npz", count)
        for label, command in commands.items():
            seconds, numbers = zip(*(pinned(command, count, root) for count in (1, 2, 2, 1)), strict=True)
            one, two = (seconds[0] + seconds[3]) / 2, (seconds[1] + seconds[2]) / 2
            same = "yes" if all(np.array_equal(numbers[0], other) for other in numbers) else "no"
            rows.append([label, f"{one:.0f}", f"{two:.0f}", f"{one / two:.2f}", same])
    return table(["seconds", "one core", "two", "ratio", "the same numbers"], rows)


if __name__ == "__main__":
    main(starting, cores)
