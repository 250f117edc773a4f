"""Time and memory with subcarriers. Run it on an idle machine.

python -m benchmarks.wideband --rays FILE
"""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

import unfolded_sbl as usbl
from unfolded_sbl.channels import LaplacianClusters, Ofdm, RayTable, SphericalWaves, simulate
from unfolded_sbl.channels.source import seeded

from .measuring import DEVICE, RAYS, decibels, load, main, measure, table, warm_up

CHANNELS, MODELS = 100, ("offgrid", "learned_prior", "nomp")
PANEL, ENTRY = usbl.arrays.panel(8, 8, frequency=3.5e9), {"snr_reference": "entry"}
#: label: pilots, their kind, whether they differ by subcarrier, and the SNR of an entry of y
SOUNDINGS = {"2 beams": (2, "gaussian", True, 10), "all antennas": (64, "identity", False, -10)}


def command(measurement: usbl.Measurement, model: str) -> tuple[float, float, torch.Tensor]:
    """Seconds and peak MB of the whole process, with its start and its check, and the estimate."""
    with tempfile.TemporaryDirectory() as folder:
        keys = ("y", "X", "positions", "frequency", "subcarriers", "output_subcarriers")
        np.savez(
            Path(folder, "in.npz"),
            **{key: getattr(measurement, key) for key in keys if getattr(measurement, key) is not None},
        )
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


def filling(rays: str) -> str:
    """sbl-estimate, from every twelfth subcarrier of a city channel to all of them."""
    source, rows = RayTable(rays, split=None), []
    for label, (pilots, kind, varied, snr_db) in SOUNDINGS.items():
        for scale, count in ((1, CHANNELS), (10, CHANNELS // 10)):
            # Ten times the subcarriers in the same band: the channel, and the work that it calls for, stay alike.
            options = {"pilot_kind": kind, "ofdm": Ofdm(3276 * scale, 30e3 / scale, 12, varied), **ENTRY}
            batch = simulate(PANEL, source, count, pilots, snr_db - 10 * (scale > 1), seeded(0, "bench"), **options)
            cells = [label, f"{batch.y.shape[2]:,} to {batch.h.shape[2]:,}", count]
            for model in MODELS[:2]:
                seconds, megabytes, channel = command(batch, model)
                cells.append(f"{seconds / count:.2f} s, {megabytes:.0f} MB, {decibels(channel, batch):.1f} dB")
            rows.append(cells)
    return table(["sounding", "subcarriers", "channels", *(f"`{model}`" for model in MODELS[:2])], rows)


def wideband_times(rays: str) -> str:
    """The experiments' cases; then with ten times the batch, and ten times the subcarriers at 10 dB less."""
    city, ula, rows = RayTable(rays, split=None), usbl.arrays.ula, []
    cases = {
        "squint": (ula(32, 0.5, 28e9), LaplacianClusters(), 16, "hybrid", Ofdm(32, 125e6), 10),
        "near_field": (ula(256, 0.5, 100e9), SphericalWaves(), 128, "signs", Ofdm(4, 25e6), 10),
        "city": (PANEL, city, 2, "gaussian", Ofdm(273, 360e3, vary_pilots=True), 10),
        "city_all_antennas": (PANEL, city, 64, "identity", Ofdm(273, 360e3), -10),
    }
    for label, (array, source, pilots, kind, ofdm, snr_db) in cases.items():
        times = []
        for copies, scale in ((1, 1), (10, 1), (1, 10)):
            band = replace(ofdm, subcarriers=ofdm.subcarriers * scale, spacing=ofdm.spacing / scale)
            level, options = snr_db - 10 * (scale > 1), {"pilot_kind": kind, "ofdm": band, **ENTRY}
            batch = simulate(array, source, 16, pilots, level, seeded(0, "bench"), **options)
            batch = batch[torch.arange(16 * copies) % 16].to(DEVICE)
            calls = [partial(load(model), batch) for model in MODELS]
            for call in calls:
                warm_up(call)
            times.append([measure(call).seconds for call in calls])
        cells = [f"{1000 * one / 16:.0f} (×{b / one:.1f}, ×{k / one:.1f})" for one, b, k in zip(*times, strict=True)]
        rows.append([f"`{label}`", *cells])
    return table(["ms/channel (growth with B, with K)", *(f"`{model}`" for model in MODELS)], rows)


if __name__ == "__main__":
    main(filling, wideband_times, rays=RAYS)
