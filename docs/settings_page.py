"""Writes docs/settings.md from the classes that check a case's settings. Run: python docs/settings_page.py"""

import functools
import inspect
import json
import re
import typing
from collections.abc import Iterator
from pathlib import Path

from pydantic.fields import FieldInfo

import lobster_jax
from lobster_jax.assessments import sam
from lobster_jax.assessments.kinds import KINDS, kind_called, rule_families
from lobster_jax.cases.schema import Settings
from lobster_jax.cases.settings import CaseSettings
from lobster_jax.stocks.settings import Future

PAGE = Path(__file__).with_name("settings.md")
OPENING = """# Case settings

Every setting of a [case](cases.md). Where no default is shown, the meaning says what leaving it out does.

<!-- Written by docs/settings_page.py. Edit the code's descriptions, and run that. -->
"""
KIND = "The kind of model."


def arguments_of(documented: object) -> dict[str, str]:
    """The meanings under `Args:` in a docstring, by name; a class has those of its bases too."""
    found = {}
    for source in reversed(getattr(documented, "__mro__", [documented])):
        section = inspect.cleandoc(source.__doc__ or "").partition("Args:\n")[2].split("\n\n")[0]
        for names, meaning in re.findall(r"^ {4}(\w+(?:, \w+)*): (.*(?:\n {8}.*)*)", section, re.MULTILINE):
            found |= dict.fromkeys(names.split(", "), " ".join(meaning.split()))
    return found


def named(path: str) -> typing.Callable[..., object]:
    return functools.reduce(getattr, path.split("."), lobster_jax)


def shown(default: object) -> str:
    if isinstance(default, tuple):
        default = list(default)
    if not isinstance(default, bool | int | float | str | list) or default in ("", [], float("inf")):
        return ""
    return f"`{json.dumps(default)}`"


def row(owner: type, name: str, default: str, meaning: str) -> str:
    if not meaning:
        raise ValueError(f"The setting {name} of {owner.__module__}.{owner.__name__} has no description.")
    return f"| `{name}` | {default} | {meaning.replace('|', '/')} |"


def types_in(annotation: object) -> Iterator[object]:
    yield annotation
    for argument in typing.get_args(annotation):
        yield from types_in(argument)


def row_of(schema: type[Settings], name: str, field: FieldInfo) -> str:
    receivers = [named(one) if isinstance(one, str) else one for one in schema.passed_to]
    meanings = [arguments_of(source).get(name) for source in receivers]
    meaning = field.description or next(filter(None, meanings), KIND if name == "kind" else "")
    literals = [kind for kind in types_in(field.annotation) if typing.get_origin(kind) is typing.Literal]
    choices = [f'"{word}"' for literal in literals for word in typing.get_args(literal)]
    if meaning and not all(choice in meaning for choice in choices):
        meaning += f" One of {', '.join(choices)}."
    default = field.default
    says_its_own = "default" in meaning or "Needed" in meaning
    for parameters in (inspect.signature(receiver).parameters for receiver in receivers):
        if default is None and name in parameters and not says_its_own:
            default = parameters[name].default
    return row(schema, name, "required" if field.is_required() else shown(default), meaning)


def tables(schema: type[Settings], place: str, seen: dict[type, str]) -> Iterator[str]:
    """That of `schema`, and then those within it. A table that has been `seen` is only referred to."""
    yield f"\n### [{place}]\n" if place else ""
    if schema in seen:
        yield f"As `[{seen[schema]}]`."
        return
    seen[schema] = place
    yield "| setting | default | meaning |\n|---|---|---|"
    inner = []
    for name, field in schema.model_fields.items():
        if schema is not Future and issubclass(schema, Future) and name in Future.model_fields:
            continue
        kinds = [kind for kind in types_in(field.annotation) if isinstance(kind, type(Settings))]
        is_by_name = any(typing.get_origin(kind) is dict for kind in types_in(field.annotation))
        if kinds:
            inner.append((kinds[0], ".".join(filter(None, [place, name, "NAME" if is_by_name else ""]))))
        yield row_of(schema, name, field)
    for within, its_place in inner:
        yield from tables(within, its_place, seen)


def rule_table(family: type) -> Iterator[str]:
    yield f'\n### family = "{family.family}"\n\n| setting | default | meaning |\n|---|---|---|'
    for name, parameter in inspect.signature(family).parameters.items():
        default = "required" if parameter.default is parameter.empty else shown(parameter.default)
        yield row(family, name, default, arguments_of(family).get(name, ""))


def page() -> str:
    lines = [OPENING, "## Every case", *tables(CaseSettings, "", {})]
    lines += ["\n## Every built-in operating model", *tables(Future, "mse.operating_model", {})]
    for kind in KINDS:
        lines.append(f'\n## kind = "{kind}"')
        seen: dict[type, str] = {}
        for place, schema in kind_called(kind).schemas.items():
            lines += tables(schema, place, seen)
    lines.append(
        "\n## Rules\n\nThese go in a `[[mse.rules]]` table, where a list makes a grid. The last two need a "
        "SAM case."
    )
    for family in (*rule_families(None).values(), sam.AdviceRule, sam.ShortcutRule):
        lines += rule_table(family)
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
