"""sbl-evaluate."""

from omegaconf import DictConfig

from .shell import launch, resolve, run_folder, short_errors


def _job(config: DictConfig) -> None:
    with short_errors():
        plain = resolve("evaluate", config)
        from ..evaluation.methods import make_methods  # here, so that a mistyped key is reported at once
        from ..evaluation.run import evaluate
        from ..evaluation.scenario import settings

        methods = make_methods(plain)
        identity = settings(plain) | {"methods": {method.label: method.fingerprint() for method in methods}}
        evaluate(plain, methods, run_folder(plain, identity))


def main() -> None:
    """Compare estimators on simulated or stored channels."""
    launch("evaluate", _job)
