"""Things that `params.yaml` names. Each is defined by a module, which is imported on first use."""

from dataclasses import dataclass
from importlib import import_module
from typing import Generic, TypeVar, cast

from cellgrade.readers.errors import CellgradeError

_Entry = TypeVar("_Entry")


@dataclass(frozen=True)
class Registry(Generic[_Entry]):
    """Calling it with a name gives the `attribute` of that name's module."""

    what: str
    attribute: str
    modules: dict[str, str]

    def module(self, name: str) -> str:
        if name not in self.modules:
            known = ", ".join(self.modules)
            raise CellgradeError(f"unknown {self.what} {name!r}; choose from {known}")
        return self.modules[name]

    def __call__(self, name: str) -> _Entry:
        return cast(_Entry, getattr(import_module(self.module(name)), self.attribute))
