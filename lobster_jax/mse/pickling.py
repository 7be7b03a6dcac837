"""Pickling for workers, which may never have seen a class that was written in a notebook."""

import dataclasses
import functools
import io
import uuid
import weakref
from typing import Any

import cloudpickle
import equinox as eqx

_tokens: weakref.WeakKeyDictionary[type, str] = weakref.WeakKeyDictionary()


class _Pickler(cloudpickle.Pickler):
    """cloudpickle fills a class after making it, but equinox reads the fields as a class is made."""

    def reducer_override(self, obj: object) -> object:
        reduced = super().reducer_override(obj)
        if reduced is NotImplemented or not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
            return reduced
        static = tuple((field.name, field.metadata.get("static", False)) for field in dataclasses.fields(obj))
        return (
            _module,
            (obj.__name__, obj.__bases__, static, _tokens.setdefault(obj, uuid.uuid4().hex)),
            *reduced[2:],
        )


@functools.cache
def _module(name: str, bases: tuple[type, ...], fields: tuple[tuple[str, bool], ...], token: str) -> type:
    """One class for each `token`, so that its instances count as one kind."""
    declared = {field: eqx.field(static=static) for field, static in fields}
    return type(eqx.Module)(name, bases, declared | {"__annotations__": dict.fromkeys(declared, Any)})  # type: ignore[misc]


def pack(task: object) -> bytes:
    content = io.BytesIO()
    _Pickler(content).dump(task)
    return content.getvalue()
