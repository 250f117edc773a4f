"""sbl-estimate filling a city channel's band from every twelfth subcarrier. Run it on an idle machine.

python -m benchmarks.wideband --rays FILE
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import unfolded_sbl as usbl
from unfolded_sbl.channels import Ofdm, RayTable, simulate
from unfolded_sbl.channels.source import seeded

from .measuring import decibels, table

OUTPUT, CHANNELS = Path("outputs/bench"), 100
#: label: pilots, their kind, whether they differ by subcarrier, and the SNR of an entry of y
SOUNDINGS = {"2 beams": (2, "gaussian", True, 10), "all antennas": (64, "identity", False, -10)}


def command(measurement: usbl.Measurement, model: str) -> tuple[float, float, torch.Tensor]:
    """Seconds and peak MB of the whole process, with its start and its check, and the estimate."""
    with tempfile.TemporaryDirectory() as folder:
        keys = ("y", "X", "positions", "frequency", "subcarriers", "output_subcarriers")
        np.savez(Path(folder, "in.npz"), **{key: getattr(measurement, key) for key in keys})
        program = Path(sys.executable).with_name("sbl-estimate")
        start = time.perf_counter()
        arguments = [program, "in.npz", "out.npz", "--model", model]
        process = subprocess.Popen(arguments, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        peak = 0
        while process.poll() is None:  # the process's own high-water mark; its rusage would include this one's
            lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
            peak = max([peak, *(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))])
            time.sleep(0.02)
        return time.perf_counter() - start, peak / 1024, torch.from_numpy(np.load(Path(folder, "out.npz"))["h"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rays", default=os.environ.get("SBL_DATA", "../shared/data") + "/munich/rays.npz")
    parser.add_argument("--model", default="offgrid")
    flags = parser.parse_args()
    array, source, rows = usbl.arrays.panel(8, 8, frequency=3.5e9), RayTable(flags.rays, split=None), []
    for label, (pilots, kind, varied, snr_db) in SOUNDINGS.items():
        for scale, count in ((1, CHANNELS), (10, CHANNELS // 10)):
            # Ten times the subcarriers in the same band: the channel, and the work that it calls for, stay alike.
            options = {
                "pilot_kind": kind,
                "ofdm": Ofdm(3276 * scale, 30e3 / scale, 12, varied),
                "snr_reference": "entry",
            }
            batch = simulate(array, source, count, pilots, snr_db - 10 * (scale > 1), seeded(0, "bench"), **options)
            seconds, megabytes, channel = command(batch, flags.model)
            sizes = f"{batch.y.shape[2]:,} to {channel.shape[2]:,}"
            rows.append(
                [label, sizes, count, f"{seconds / count:.2f}", f"{megabytes:.0f}", f"{decibels(channel, batch):.1f}"]
            )
    text = table(["sounding", "subcarriers", "channels", "s/channel", "peak MB", "NMSE (dB)"], rows)
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / "filling.md").write_text(text + "\n", encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
