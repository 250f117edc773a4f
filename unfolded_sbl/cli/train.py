"""sbl-train."""

import logging
import warnings

from omegaconf import DictConfig

from .shell import launch, resolve, run_folder, short_errors


def _job(config: DictConfig) -> None:
    from ..training.run import settings, train  # here, so that a mistyped key is reported without loading Lightning

    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    # The loader only ticks, so Lightning's advice on its workers and on resuming it does not apply.
    warnings.filterwarnings("ignore", ".*(does not have many workers|ended before the epoch ended|LeafSpec).*")
    warnings.filterwarnings("ignore", "the estimated .* is not finite")  # such a batch is skipped and counted
    with short_errors():
        plain = resolve(config)
        train(plain, run_folder(plain, settings(plain)))


def main() -> None:
    """Train an unfolded network."""
    launch("train", _job)
