"""Programs and pickles may name a class by the module that held it in an earlier release."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "unfolded_sbl"
_POSTERIOR, _LEARNED = "algebra.posteriors.posterior", "blocks.learned"
#: Each old module, and those that hold its contents now.
_HOMES: dict[str, tuple[str, ...]] = {
    **{name: (f"base.{name}",) for name in ("config", "errors", "inputs", "precision", "threads")},
    **{name: (f"problem.{name}",) for name in ("estimate", "holdout")},
    "measurement": ("problem.pilots", "problem.measurement"),
    **{name: (f"estimators.{name}",) for name in ("checking", "estimator")},
    **{f"{old}{name}": (f"registry.{name}",) for old in ("", "estimators.") for name in ("loading", "saving")},
    **{f"{old}.{name}": (f"solver.{name}",) for old in ("sbl", "sbl.inference") for name in ("readout", "state")},
    **dict.fromkeys(("sbl.link", "sbl.inference.link", "solver.link"), ("algebra.link",)),
    "sbl.layer": ("solver.layer", "legacy.pickles"),
    "sbl.network": ("estimators.network", "legacy.pickles"),
    "solver.network": ("legacy.inputs", "estimators.network"),
    "solver.posteriors": (),
    **{f"sbl.classical.{name}": (f"blocks.classical.{name}",) for name in ("exchange", "steps", "updates")},
    **{
        f"sbl.learned.{name}": ("legacy.inputs", f"{_LEARNED}.{name}")
        for name in ("exchange", "features", "forecasts", "memory", "shift", "steps", "updates")
    },
    **dict.fromkeys(("sbl.classical", "sbl.inference", "sbl.learned"), ()),
    **dict.fromkeys(("sbl.posterior", "sbl.inference.posterior", "solver.posteriors.posterior"), (_POSTERIOR,)),
    **dict.fromkeys(("sbl.memory", "sbl.learned.per_geometry"), ("legacy.blocks",)),
    "channels.uma": ("channels.urban",),
    "sbl.features": (f"{_LEARNED}.features",),
    "sbl.learned_steps": (f"{_LEARNED}.steps",),
    "sbl.learned_updates": (f"{_LEARNED}.updates", "legacy.blocks"),
    "sbl.linalg": ("base.linalg",),
    "sbl.steps": ("blocks.classical.steps",),
    "sbl.updates": ("blocks.classical.updates",),
    "subcarriers": ("axes.sampling", "axes.frequency"),
    "whitening": ("problem.whitening",),
}


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return ModuleSpec(name, self, is_package=not _HOMES[old]) if package == _PACKAGE and old in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        for home in _HOMES[module.__name__.partition(".")[2]]:
            contents = vars(importlib.import_module(f"{_PACKAGE}.{home}"))
            vars(module).update({key: value for key, value in contents.items() if not key.startswith("__")})


def keep_old_names() -> None:
    """From now on, the old modules can be imported."""
    sys.meta_path.append(_OldModules())
