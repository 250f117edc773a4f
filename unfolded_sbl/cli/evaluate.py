"""sbl-evaluate."""

from omegaconf import DictConfig

from ..io.runs import exclusive, without_sources
from .folders import run_folder
from .shell import launch, resolve, short_errors


def _job(config: DictConfig, swept: list[str]) -> None:
    with short_errors(noise_advice="known_noise=true gives every method the noise variance"):
        plain = resolve("evaluate", config)
        from ..evaluation.methods import make_methods  # here, so that a mistyped key is reported at once
        from ..evaluation.run import evaluate
        from ..evaluation.scenario import settings
        from ..evaluation.sweep import what_is_read

        methods = make_methods(plain)
        # An edited method and a further metric keep the folder.
        models = {method.label: without_sources(method.fingerprint()) for method in methods}
        named = what_is_read(plain) | settings(plain) | {"methods": models, "metrics": None}
        folder = run_folder(plain, named, swept)
        with exclusive(folder):
            evaluate(plain, methods, folder)


def main() -> None:
    """Compare estimators on simulated or stored channels."""
    launch("evaluate", _job)
