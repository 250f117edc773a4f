"""Estimators by name or from a file."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .. import baselines, sbl
from .._base.config import CONF, build, import_target, merge, read_yaml, suggestion, targets
from .._base.errors import InputError, check_choice
from .._base.precision import in_precision
from ..io.weights import read_model
from ..model.estimator import Estimator
from ..sites.estimator import OnSite
from ..sites.site import Site

WEIGHTS = Path(__file__).resolve().parents[1] / "weights"
_MAX_PARAMETERS = 10**8
BUILT_IN = {
    f"{module.__name__}.{name}": getattr(module, name) for module in (sbl, baselines) for name in module.__all__
}


def estimator_names() -> list[str]:
    """Every name that `load_estimator` knows."""
    return sorted(path.stem for path in (CONF / "model").glob("*.yaml"))


@dataclass(frozen=True)
class Blueprint:
    """A model's configuration and, if it is trained, its weights, their file and any site that is part of it."""

    config: dict[str, Any]
    weights: dict[str, Tensor] | None = None
    path: Path | None = None
    site: Site | None = None

    @classmethod
    def find(cls, model: str | os.PathLike[str], pretrained: bool = True) -> "Blueprint":
        """The blueprint that a name or a path stands for."""
        path = Path(model)
        if isinstance(model, str) and model in estimator_names():
            path = WEIGHTS / f"{model}.pt"
            if not (pretrained and model.startswith("learned_")):
                return cls(read_yaml(CONF / "model" / f"{model}.yaml"))
        elif not path.is_file():
            raise InputError(
                f"{model} is neither a file nor an estimator{suggestion(str(model), estimator_names())}; "
                f"choose from {', '.join(estimator_names())}"
            )
        config, weights, site = read_model(path)
        return (
            cls(config, weights, path, None if site is None else Site.of(site, path))
            if pretrained
            else cls(config, None, path)
        )

    def build(self, options: dict[str, Any], trust: Sequence[str] = ()) -> nn.Module:
        """The model, with `options` laid over its configuration; on the site that they name, or else on its own."""
        model = self._network({key: value for key, value in options.items() if key != "site"}, trust)
        site = self.site if options.get("site") is None else options["site"]
        return model if site is None else OnSite(model, site)

    def _network(self, options: dict[str, Any], trust: Sequence[str]) -> nn.Module:
        config = merge(self.config, options)
        if self.path is None:
            return build(config)
        # What the caller's own options name is as good as trusted.
        resolve = partial(self._resolve, [*trust, *targets(options)])
        if config.get("_target_") not in trust:
            self._check_size(config, resolve)
        model = build(config, resolve)
        if not isinstance(model, nn.Module):
            raise InputError(f"{self.path} does not describe an estimator, but a {type(model).__name__}")
        if self.weights is not None:
            self.fill(model, whole=not options)
        return model

    def _check_size(self, config: dict[str, Any], resolve: Callable[[str], Any]) -> None:
        try:
            with torch.device("meta"):  # to size a stranger's model before allocating it
                sketch = build(config, resolve)
        except (TypeError, AttributeError) as error:
            raise InputError(f"{self.path} does not describe an estimator: {error}") from None
        if not isinstance(sketch, Estimator):
            raise InputError(f"{self.path} does not describe an estimator, but a {type(sketch).__name__}")
        size = sum(parameter.numel() for parameter in sketch.parameters())
        if size > _MAX_PARAMETERS:
            raise InputError(f"{self.path} describes {size} parameters, above the limit of {_MAX_PARAMETERS}")

    def fill(self, model: nn.Module, whole: bool = False) -> None:
        """Copy the weights into `model`. Unless `whole`, it may leave some unused."""
        weights, wanted = self.weights or {}, model.state_dict()
        misfits = [key for key in wanted if key not in weights] + [
            key for key in weights if whole and key not in wanted
        ]
        if not misfits:
            # Assigning keeps weights that were trained in double precision whole. A block may take on other shapes.
            with suppress(RuntimeError):
                model.load_state_dict({key: weights[key].clone() for key in wanted}, assign=True)
                return
            misfits = [key for key, value in model.state_dict().items() if weights[key].shape != value.shape]
        raise InputError(
            f"the weights in {self.path} do not fit this model, first at {(misfits or ['their types'])[0]}; "
            "an option that adds or resizes parameters needs pretrained=False and new training"
        )

    def _resolve(self, trust: Sequence[str], target: str) -> Callable[..., Any]:
        if target in BUILT_IN:
            return BUILT_IN[target]
        if target in trust:
            return import_target(target)
        raise InputError(
            f"{self.path} names {target!r}, which is not part of this package; if you trust that code, "
            f"pass trust=[{target!r}] (sbl-estimate: --trust)"
        )


def load_estimator(
    model: str | os.PathLike[str],
    *,
    pretrained: bool = True,
    dtype: torch.dtype = torch.complex64,
    trust: Sequence[str] = (),
    **options: Any,
) -> nn.Module:
    """An estimator, ready to call on a `Measurement`.

    Args:
        model: a name from `estimator_names`, or a model.pt written by training.
        pretrained: load the weights, and freeze them (`.requires_grad_()` thaws them). False gives the
            untrained network.
        dtype: torch.complex64 or torch.complex128.
        trust: import paths of classes outside this package that the file may name. No other is imported.
        options: change the model's configuration, as in `layers=50` or `grid_step=LineSearchStep()`.
            `site` takes a `Site`, or a file of one or of the elements' gains; see `calibrate`. It also takes
            `ArrayErrors`, which stay trainable. It replaces any site that was saved with the model.
    """
    check_choice("dtype", dtype, (torch.complex64, torch.complex128))
    blueprint = Blueprint.find(model, pretrained)
    estimator = in_precision(blueprint.build(options, [trust] if isinstance(trust, str) else trust), dtype).eval()
    if blueprint.weights is not None:
        (estimator.estimator if isinstance(estimator, OnSite) else estimator).requires_grad_(False)
    return estimator
