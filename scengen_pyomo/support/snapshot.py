"""A snapshot of a job, from which a spawned process gets what a forked one would inherit.

Importing the user's own modules there would lose all that was set since their import, and would
run files that may have changed. So they travel by value, and only installed packages are imported.
"""

from __future__ import annotations

import dis
import functools
import io
import os
import pickle
import site
import sys
import threading
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from importlib import import_module
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from .output import IMPORT_STEPS, muted

_OUR_PACKAGE = __name__.partition(".")[0]
# Their module variables are counters and caches. Those of other packages may be a model's data.
_WITHOUT_SETTINGS = {_OUR_PACKAGE, "mpisppy", "numpy", "pandas", "pyomo", "scipy", "pyarrow"}
_INSTALLED = tuple(
    os.path.normcase(os.path.join(folder, ""))
    for folder in (
        os.path.dirname(os.path.dirname(__file__)),
        os.path.dirname(os.__file__),
        site.getusersitepackages(),
        *(folder for folder in site.getsitepackages() if folder != sys.prefix),
    )
)
_NOT_SENT = {"__builtins__", "__loader__", "__spec__", "__warningregistry__"}
_CACHE: Any = type(functools.cache(abs))
_PLAIN = (bool, int, float, str, type(None))

# In a worker: the user's modules as the last snapshot has them, whole or as far as it needs them.
_rebuilt: dict[str, ModuleType] = {}


class Unfaithful(Exception):
    """A worker would not see what its parent sees."""


@dataclass(frozen=True)
class Snapshot:
    """A pickled value, and the state of the process that it came from.

    Attributes:
        content: Pickles that share a memo: the value, and then the modules that it may import.
        own_modules: The names of the user's modules, which a worker must not import from files.
        settings: By module, the plain variables of the other packages that the value uses.
        filters: The pickled warnings filters.
    """

    content: bytes
    own_modules: frozenset[str]
    settings: dict[str, dict[str, str]]
    filters: bytes
    import_steps: tuple[Callable[[], Any], ...]
    search_path: list[str]
    arguments: list[str]
    folder: str
    environment: dict[str, str]
    float_errors: Any

    @classmethod
    def of(cls, value: Any) -> Snapshot:
        own, stream = _own_modules(), io.BytesIO()
        pickler = _Pickler(stream, own)
        with ExitStack() as stack:
            for name in own.keys() - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(own[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, own[name])
            pickler.dump(value)
            while pickler.imported:
                pickler.dump(own[pickler.imported.pop()])
            filters = cloudpickle.dumps(warnings.filters)
        packages = pickler.packages - _WITHOUT_SETTINGS - sys.stdlib_module_names - own.keys()
        used = [name for name in list(sys.modules) if name.partition(".")[0] in packages]
        return cls(
            content=stream.getvalue(),
            own_modules=frozenset(own) - {"__main__"},
            settings=_settings(used),
            filters=filters,
            import_steps=tuple(IMPORT_STEPS),
            search_path=list(sys.path),
            arguments=list(sys.argv),
            folder=os.getcwd(),
            environment=dict(os.environ),
            float_errors=np.geterr(),
        )

    def restore(self, environment: dict[str, str]) -> Any:
        """In a worker: take on the parent's state, with more `environment`, and give the value."""
        forget_own_modules()
        sys.path[:], sys.argv[:] = self.search_path, self.arguments
        os.chdir(self.folder)
        os.environ.clear()
        os.environ.update(self.environment | environment)
        np.seterr(**self.float_errors)
        with muted(), warnings.catch_warnings():  # The parent has shown what imports print.
            warnings.simplefilter("ignore")
            for step in self.import_steps:
                step()
            stream = io.BytesIO(self.content)
            unpickler = pickle.Unpickler(stream)
            value = unpickler.load()
            while stream.tell() < len(self.content):
                unpickler.load()
            filters, here = pickle.loads(self.filters), _settings(self.settings)
            for name, there in self.settings.items():
                if changed := [key for key in there if here.get(name, {}).get(key) != there[key]]:
                    raise Unfaithful(f"{name}.{changed[0]} has changed since its import")
        warnings.resetwarnings()
        warnings.filters[:] = filters  # type: ignore[index]
        self.check_imports()
        return value

    def check_imports(self) -> None:
        """In a worker: refuse to go on once a module of the user's has come from its file."""
        for name in self.own_modules & sys.modules.keys():
            if sys.modules[name] is not _rebuilt.get(name):
                raise Unfaithful(f"the module {name!r} is imported in a way that cannot be copied")


def forget_own_modules() -> None:
    """In a worker: drop the user's modules, since the next snapshot may have them otherwise."""
    for name in (_own_modules().keys() | _rebuilt.keys()) - {"__main__"}:
        sys.modules.pop(name, None)
    _rebuilt.clear()


class _Pickler(cloudpickle.Pickler):
    """Keeps the user's modules and their functions on one namespace, where cloudpickle makes two.

    Attributes:
        imported: The user's modules that the pickled code imports as it runs.
        packages: The packages of all the pickled modules, functions, classes and imports.
    """

    def __init__(self, stream: io.BytesIO, own: dict[str, ModuleType]) -> None:
        super().__init__(stream)
        self._own = own
        self.imported: set[str] = set()
        self.packages: set[str] = set()
        self.globals_ref.update({id(vars(own[name])): _Namespace(name) for name in own})

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, threading.Event):
            return _event, (value.is_set(),)
        if _is_our_cache(value):
            return functools.cache, (value.__wrapped__,)
        if isinstance(value, CodeType):
            for name in _imported_by(value):
                self.packages.add(name.partition(".")[0])
                self.imported |= {name, name.partition(".")[0]} & self._own.keys()
        elif isinstance(value, FunctionType | type):
            self.packages.add(str(value.__module__).partition(".")[0])
        elif isinstance(value, ModuleType):
            self.packages.add(value.__name__.partition(".")[0])
            if self._own.get(value.__name__) is value:
                content = {key: part for key, part in vars(value).items() if key not in _NOT_SENT}
                return _listed_module, (value.__name__,), content
        return super().reducer_override(value)


@dataclass(frozen=True)
class _Namespace:
    """Unpickles as the variables of a rebuilt module."""

    module: str

    def __reduce__(self) -> Any:
        return _namespace, (self.module,)


def _namespace(name: str) -> dict[str, Any]:
    return vars(_rebuilt.setdefault(name, ModuleType(name)))


def _listed_module(name: str) -> ModuleType:
    sys.modules[name] = _rebuilt.setdefault(name, ModuleType(name))
    return sys.modules[name]


def _event(is_set: bool) -> threading.Event:
    event = threading.Event()
    if is_set:
        event.set()
    return event


def _is_our_cache(value: Any) -> bool:
    """Whether it is a cache that one of our objects made. Those start empty in a worker."""
    if not isinstance(value, _CACHE) or isinstance(function := value.__wrapped__, FunctionType):
        return False
    return getattr(function, "func", function).__module__.startswith(f"{_OUR_PACKAGE}.")


def _imported_by(code: CodeType) -> list[str]:
    return [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]


def _own_modules() -> dict[str, ModuleType]:
    """The loaded Python modules that are not installed, and the folders that hold them."""
    own = {}
    for name, module in list(sys.modules.items()):
        if type(module) is not ModuleType or module.__name__ != name:
            continue
        file, folders = vars(module).get("__file__"), vars(module).get("__path__", ())
        places = [file] if isinstance(file, str) else list(folders)
        if name == "__main__" or (places and all(map(_is_own, places))):
            own[name] = module
    return own


def _is_own(place: str) -> bool:
    is_source = place.endswith(".py") or not os.path.isfile(place)
    installed = os.path.normcase(os.path.join(place, "")).startswith(_INSTALLED)
    return is_source and not installed and "-packages" not in place


def _settings(modules: Iterable[str]) -> dict[str, dict[str, str]]:
    """By module, its public variables that hold plain data. A module without any is left out."""
    found = {}
    for name in modules:
        variables = getattr(sys.modules.get(name) or import_module(name), "__dict__", {})
        public = [(key, value) for key, value in variables.items() if not key.startswith("_")]
        found[name] = {key: repr(value) for key, value in public if _is_plain(value)}
    return {name: plain for name, plain in found.items() if plain}


def _is_plain(value: Any, depth: int = 3) -> bool:
    if type(value) in (list, tuple, dict) and depth:
        parts = [*value, *value.values()] if isinstance(value, dict) else value
        return all(_is_plain(part, depth - 1) for part in parts)
    return type(value) in _PLAIN
