"""`freeze`: a promise that code will not be edited, so that it need not be traced again."""

import copy
from typing import TypeVar

from .core.errors import InputError
from .engine.model.model import Model
from .jit.frozen import FrozenFunction, with_frozen_methods

Freezable = TypeVar("Freezable")


def freeze(model: Freezable) -> Freezable:
    """A copy of a model, operating model or rule, whose code is run once for each structure of data.

    Without this, every call such as `fit` or `evaluate` runs your code again, and so sees every edit. The
    frozen copy skips that work when it is given new values in arrays of the same shapes. It runs your code
    when it first meets each structure, and ignores later edits to that code and to the globals that it reads.
    Freeze the original again to take in an edit. The built-in models and rules are frozen already.

    Args:
        model: A `Model`; or an operating model or a rule, with `init` and `step`.
    """
    if isinstance(model, Model):
        frozen, function = copy.copy(model), model.function
        frozen.function = FrozenFunction(
            function.function if isinstance(function, FrozenFunction) else function
        )
        return frozen
    if hasattr(type(model), "init") and hasattr(type(model), "step"):
        return with_frozen_methods(model, ("init", "step", "failed"))
    raise InputError(
        "freeze takes a Model, or an instance of an operating model or a rule. It was given "
        f"{'the class ' + model.__name__ if isinstance(model, type) else 'a ' + type(model).__name__}."
    )
