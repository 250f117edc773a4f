"""sbl-train."""

from omegaconf import DictConfig

from .folders import run_folder
from .shell import launch, resolve, short_errors

_NOISE_ADVICE = "known_noise=1 gives the network the noise variance, and +reading.noise_variance=... that of captures"


def _job(config: DictConfig, swept: list[str]) -> float | None:
    """Returns the validation loss, for a sweeper to minimise."""
    with short_errors(_NOISE_ADVICE):
        plain = resolve("train", config)
        from ..training.run import Run, settings  # here, so that a mistyped key is reported without loading Lightning
        from ..training.setup import with_depth_chosen

        recorded = with_depth_chosen(plain)
        run = Run(plain, run_folder(recorded, settings(recorded), swept))
        run.complete()
        return run.report()


def main() -> None:
    """Train an unfolded network."""
    launch("train", _job)
