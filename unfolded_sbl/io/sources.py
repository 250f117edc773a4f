"""Fingerprints of what settings only name: the user's modules and files, which can change under the same name."""

import ast
import hashlib
import importlib.util
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from .._base.config import CONF

_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def short_digest(content: bytes) -> str:
    """Ten hexadecimal digits that stand for `content`."""
    return hashlib.sha256(content).hexdigest()[:10]


def file_digest(path: Path) -> str:
    """A short fingerprint of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:10]


@cache
def package_digest() -> str:
    """Of this package's code, weights and models, which change with a release or with an edit in a checkout."""
    paths = [*_PACKAGE.rglob("*.py"), *_PACKAGE.glob("weights/*.pt"), *CONF.glob("model/*.yaml")]
    return short_digest(b"".join(path.read_bytes() for path in sorted(paths)))


def file_digests(settings: Any) -> dict[str, str]:
    """Of each file that `settings` name, at any depth. A word without a suffix is a file only under the key `path`."""
    paths = dict.fromkeys(Path(text) for key, text in _texts(settings) if key == "path" or Path(text).suffix)
    return {str(path): file_digest(path) for path in paths if _is_file(path)}


def code_digests(settings: Any, functions: Iterable[Any] = ()) -> dict[str, str]:
    """Of the modules behind each `_target_` in `settings` and each of the dotted names in `functions`.

    The modules that those import count too, except for installed libraries and this package.
    """
    names = [text for key, text in _texts(settings) if key == "_target_"]
    names += [name for name in functions if isinstance(name, str) and "." in name]
    waiting = [module for name in names for module in _modules(name.replace(":", "."))]
    digests: dict[str, str] = {}
    while waiting:
        name, path = waiting.pop()
        if name not in digests:
            digests[name], imports = read_module(name, path)
            found = [module for imported in imports for module in _modules(imported)]
            waiting += [module for module in found if not _is_library(module[1])]
    return dict(sorted(digests.items()))


@cache
def read_module(name: str, path: Path) -> tuple[str, tuple[str, ...]]:
    """The digest of a module's code without its comments and layout, and the dotted names that it imports.

    A process reads it once, as Python does. So an edit during a sweep is not credited to the code that is running.
    """
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # a compiled module, or one whose import will report the mistake
        return file_digest(path), ()
    package = name if path.stem == "__init__" else name.rpartition(".")[0]
    imports: list[str] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parents = package.rsplit(".", node.level - 1)[:1] if node.level else []
            imports += [".".join(filter(None, [*parents, node.module, alias.name])) for alias in node.names]
    return short_digest(ast.unparse(tree).encode()), tuple(imports)


def _modules(dotted_name: str) -> Iterator[tuple[str, Path]]:
    """The name and file of each module along `dotted_name`, found without importing any."""
    name, *parts = dotted_name.split(".")
    try:
        spec = importlib.util.find_spec(name)
    except ValueError:  # such as a notebook's __main__
        return
    if spec is None or name == _PACKAGE.name:
        return
    if spec.has_location and _is_file(Path(str(spec.origin))):
        yield name, Path(str(spec.origin))
    folders = [Path(folder) for folder in spec.submodule_search_locations or ()]
    for part in parts:
        name = f"{name}.{part}"
        files = [path for folder in folders for path in (folder / part / "__init__.py", folder / f"{part}.py")]
        yield from ((name, path) for path in files if _is_file(path))
        folders = [folder / part for folder in folders]


def _is_library(path: Path) -> bool:
    return path.is_relative_to(sysconfig.get_path("stdlib")) or not _LIBRARY_FOLDERS.isdisjoint(path.parts)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # a text that is too long for a path
        return False


def _texts(settings: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Each string in `settings`, with the key that holds it."""
    if isinstance(settings, str):
        yield key, settings
    elif isinstance(settings, Mapping):
        for inner_key, value in settings.items():
            yield from _texts(value, inner_key)
    elif isinstance(settings, list):
        for value in settings:
            yield from _texts(value, key)
