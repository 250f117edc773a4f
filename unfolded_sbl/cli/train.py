"""sbl-train."""

from omegaconf import DictConfig

from .shell import launch, resolve, run_folder, short_errors


def _job(config: DictConfig) -> None:
    with short_errors():
        plain = resolve("train", config)
        from ..training.run import settings, train  # here, so that a mistyped key is reported without loading Lightning

        train(plain, run_folder(plain, settings(plain)))


def main() -> None:
    """Train an unfolded network."""
    launch("train", _job)
