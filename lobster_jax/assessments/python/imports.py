"""The modules that a case's own code imports, read afresh from their source whenever the case is opened."""

import hashlib
import importlib.machinery
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import CodeType, ModuleType

from ...jit.error_messages import LIBRARIES
from ...jit.trace import tracing_lock


class _FromSource(importlib.machinery.SourceFileLoader):
    """Python would reuse its bytecode after an edit that kept the file's size, within the same second."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class CaseImports:
    """A case's own modules: those it imports that are not installed packages.

    They are in `sys.modules` only while its code runs, so neither another case nor a later opening sees them.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.search_path = [str(self.folder)]
        self.modules: dict[str, ModuleType] = {}
        self._found: set[str] = set()
        self._own_names = {path.stem for path in self.folder.glob("*.py")}
        self._own_names |= {path.parent.name for path in self.folder.glob("*/*.py")}

    @contextmanager
    def active(self) -> Iterator[None]:
        with tracing_lock:
            displaced = {name: sys.modules.pop(name) for name in list(sys.modules) if self._displaces(name)}
            outer_path = list(sys.path)
            sys.modules.update(self.modules)
            sys.path[:0] = self.search_path
            sys.meta_path.insert(sys.meta_path.index(importlib.machinery.PathFinder), self)
            importlib.invalidate_caches()
            try:
                yield
            finally:
                sys.meta_path.remove(self)
                self.search_path = [entry for entry in sys.path if entry not in outer_path]
                sys.path[:] = outer_path
                self.modules = {name: sys.modules.pop(name) for name in self._found if name in sys.modules}
                sys.modules.update(displaced)

    def digest(self) -> str:
        """Of the source of those that have been imported."""
        files = sorted(
            module.__file__ for module in self.modules.values() if getattr(module, "__file__", None)
        )  # type: ignore[type-var]
        return hashlib.sha256(b"\0".join(Path(str(file)).read_bytes() for file in files)).hexdigest()

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        """The hook for `sys.meta_path`."""
        if name.partition(".")[0] in LIBRARIES:
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path, target)
        if spec is None:
            return None
        places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
        if not places or _is_installed(Path(places[0])):
            return None
        if isinstance(spec.loader, importlib.machinery.SourceFileLoader):
            spec.loader = _FromSource(name, places[0])
        elif spec.origin:  # Compiled code cannot be loaded twice.
            return None
        self._found.add(name)
        return spec

    def _displaces(self, name: str) -> bool:
        """Whether the case has its own module of this name, which someone else may have imported too."""
        package = name.partition(".")[0]
        if package in LIBRARIES or package == "__main__":
            return False
        return name in self._found or package in self._own_names


def _is_installed(path: Path) -> bool:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return any(path.is_relative_to(folder) for folder in folders)
