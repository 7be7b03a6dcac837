"""How a table of case.toml is declared: `Settings`, its types, and settings taken from a Python class."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from types import NoneType
from typing import Annotated, Any, ClassVar, TypeAlias, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, create_model

from ..core.arrays import Numeric
from ..core.limits import MAX_YEARS

Options: TypeAlias = dict[str, Any]  # A table of case.toml whose settings are checked elsewhere.
Numbers = float | list[float]
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Years = Annotated[int, Field(ge=1, le=MAX_YEARS)]
Span = Annotated[list[int], Field(min_length=2, max_length=2)]  # The first and last year, or age.


class Settings(BaseModel):
    """A table of settings. Nothing is converted silently, and an unknown name is refused.

    The manual takes a setting's meaning from its `description`, or else from the `Args` in the docstring of
    the function or class that it is `passed_to`. That holds its default too.
    """

    # One that is slow to import may be named from below the package, such as "mse.tune".
    passed_to: ClassVar[tuple[Callable[..., object] | str, ...]] = ()
    argument_names: ClassVar[frozenset[str]] = frozenset()  # The settings that `with_arguments_of` added.

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    def given(self) -> Options:
        """Those that have a value, as keyword arguments for a function that holds the defaults."""
        return self.model_dump(exclude_none=True)

    def arguments(self) -> Options:
        """Likewise, but only those that `with_arguments_of` added."""
        return self.model_dump(include=set(self.argument_names), exclude_none=True)


Schema = TypeVar("Schema", bound=Settings)


def with_arguments_of(receiver: Callable[..., object], *names: str) -> Callable[[type[Schema]], type[Schema]]:
    """Add a setting for each named argument of a class or function, with its type, default and meaning.

    With no `names`, every argument is added but those that the table declares itself. It should declare only
    what TOML gives in another way, such as a column's name for an array.
    """

    def extended(schema: type[Schema]) -> type[Schema]:
        declared = inspect.signature(receiver).parameters
        fields: dict[str, Any] = {}
        for name in names or [name for name in declared if name not in schema.model_fields]:
            kind = _toml_type(declared[name].annotation)
            is_required = declared[name].default is inspect.Parameter.empty
            fields[name] = (kind, ...) if is_required else (kind | None, None)
        whole = create_model(schema.__name__, __base__=schema, __module__=schema.__module__, **fields)
        whole.passed_to, whole.argument_names = (receiver, *schema.passed_to), frozenset(fields)
        return whole

    return extended


def _toml_type(annotation: Any) -> Any:
    """TOML has lists and tables, but no arrays, tuples or None."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if annotation in (Any, inspect.Parameter.empty):
        raise TypeError("An argument needs a type to become a setting. Annotate it, or its converter.")
    if annotation == Numeric:
        return float
    if annotation == tuple[int, int]:
        return Span
    if len(parts) == 2 and parts[1] is NoneType:
        return _toml_type(parts[0])
    containers: dict[object, Any] = {Sequence: list, Mapping: dict}
    return containers[origin][parts] if origin in containers else annotation
