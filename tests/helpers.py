import inspect
import subprocess
import sys
from pathlib import Path

import hydra
import torch
from omegaconf import OmegaConf

import unfolded_sbl as usbl
from unfolded_sbl._base.config import CONF

ROOT = Path(__file__).resolve().parents[1]
FIELDS = set(inspect.signature(usbl.Measurement).parameters) - {"polarisation"}


def rng(seed=0):
    return torch.Generator().manual_seed(seed)


def simulate(array=None, count=4, pilots=16, snr_db=10, seed=0, source=None, **options):
    """A small, sparse problem with an uplink."""
    source = source or usbl.channels.Clustered(clusters=2, paths=2)
    options.setdefault("uplink", usbl.channels.Uplink())
    return usbl.channels.simulate(array or usbl.arrays.ula(32), source, count, pilots, snr_db, rng(seed), **options)


def changed(measurement, **changes):
    """Through the constructor, with every other argument as it was."""
    fields = {name: getattr(measurement, name) for name in FIELDS} | changes
    return usbl.Measurement(**fields, polarisation=getattr(measurement.array, "polarisation", None))


def error(model, measurement):
    with torch.no_grad():
        return float(usbl.nmse(model(measurement).channel, measurement.h).mean())


def distance(first, second):
    """The largest relative squared difference between two batches of channels."""
    return float(usbl.nmse(first.detach(), second.detach()).max())


def compose(name, *overrides):
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return OmegaConf.to_container(hydra.compose(name, list(overrides)), resolve=True)


def script(name, *arguments, cwd):
    return subprocess.run([sys.executable, ROOT / name, *map(str, arguments)], cwd=cwd, capture_output=True, text=True)
