"""Programs and pickles may name a class by the module that held it in an earlier release."""

import sys
from types import ModuleType


def keep_old_names(package: str, **homes: tuple[str, ...]) -> None:
    """Make each keyword a module of `package` that has the contents of its new `homes`, which are loaded already."""
    for name, modules in homes.items():
        old = sys.modules[f"{package}.{name}"] = ModuleType(f"{package}.{name}")
        for module in modules:
            contents = vars(sys.modules[f"{package}.{module}"])
            vars(old).update({key: value for key, value in contents.items() if not key.startswith("__")})
        setattr(sys.modules[package], name, old)
