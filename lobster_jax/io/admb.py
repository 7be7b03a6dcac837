"""Readers and writers of ADMB's files. Tokens are split on whitespace, never by column."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core.errors import InputError, require_known
from ..core.limits import MAX_BYTES
from ..core.storage import PathLike, write_bytes, write_text
from .text import read_bytes, read_text

if TYPE_CHECKING:
    import pandas as pd

SENTINEL = 999
_NUMBER = re.compile(
    r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan(\(ind\))?|inf(inity)?|1\.#(ind|qnan|inf)\S*)", re.I | re.A
)
_COMMENT = re.compile(r"(?<!\b1\.)#|#(?!IND|QNAN|INF)")  # Windows prints NaN as 1.#QNAN or -1.#IND.
_HEADINGS = ("Number of parameters", "Objective function value", "Maximum gradient component")


class Par(NamedTuple):
    """A .par file. `values` are flat, by name."""

    values: dict[str, np.ndarray]
    n_parameters: int
    objective: float
    max_gradient: float


class Cor(NamedTuple):
    """A .cor file: the table that `read_std` gives, the correlations of its rows, and ln det(Hessian)."""

    table: pd.DataFrame
    correlation: np.ndarray
    log_determinant: float


def read_dat(path: PathLike, schema: Mapping[str, object]) -> dict[str, Any]:
    """Read a .dat or .pin file, whose values have no names, by a `schema` in the order of the declarations.

    Each entry is `int`, `float`, or a shape. A size in a shape is a number, the name of an earlier integer,
    or a function of the values so far: `{"n": int, "catch": ("n", 7), "effort": (lambda v: v["n"] - 1,)}`.
    A final 999 is taken as a sentinel.

    Args:
        path: The file to read.
    """
    tokens = [(line, token) for line, text in _lines(path) for token in _tokens(text)]
    values: dict[str, Any] = {}
    used = 0
    for name, form in schema.items():
        shape = () if form in (int, float) else _shape(name, form, values, path)
        taken, used = tokens[used : used + math.prod(shape)], used + math.prod(shape)
        numbers = np.array([_number(path, line, token) for line, token in taken])
        swallowed = used == len(tokens) and form is not int and len(taken) and taken[-1][1] == str(SENTINEL)
        if used > len(tokens) or swallowed:
            raise InputError(
                f"{path}: has too few values: it {'reaches its closing 999' if swallowed else 'ends'} within "
                f"'{name}', which needs {math.prod(shape)}. "
                "Check the schema against the model's declarations."
            )
        if form is int and not numbers[0].is_integer():
            raise InputError(
                f"{path}, line {taken[0][0]}: '{name}' should be a whole number, but is {taken[0][1]}. "
                "Check the sizes of what comes before it."
            )
        values[name] = form(numbers[0]) if form in (int, float) else numbers.reshape(shape)
    if [token for _, token in tokens[used:]] not in ([], [str(SENTINEL)]):
        raise InputError(
            f"{path}, line {tokens[used][0]}: has {len(tokens) - used} values more than the schema. "
            "Check the schema against the model's declarations."
        )
    return values


def _shape(name: str, form: Any, values: dict[str, Any], path: PathLike) -> tuple[int, ...]:
    sizes = list(form) if isinstance(form, tuple | list) else [form]
    require_known([size for size in sizes if isinstance(size, str)], values, f"value before '{name}' called")
    shape = tuple(
        values[size] if isinstance(size, str) else size(values) if callable(size) else size for size in sizes
    )
    if not all(isinstance(size, int | np.integer) and 0 <= size < MAX_BYTES for size in shape):
        raise InputError(
            f"{path}: '{name}' would have the shape {shape}. Declare sizes as int, and check their values."
        )
    return tuple(map(int, shape))


def read_par(path: PathLike) -> Par:
    """Read a .par file: its values by name, its objective, its largest gradient and its count of parameters.

    Args:
        path: The file to read.
    """
    (first, heading), *lines = _lines(path) or [(1, "")]
    facts = [re.search(rf"{name}\s*=\s*(\S+)", heading) for name in _HEADINGS]
    count, objective, gradient = (_number(path, first, fact[1]) if fact else math.nan for fact in facts)
    if not (all(facts) and count.is_integer()):
        raise InputError(
            f"{path}: does not begin '# Number of parameters = ...', so it is no .par file. "
            "Read a .pin by a schema."
        )
    values: dict[str, list[float]] = {}
    for line, text in lines:
        if label := re.fullmatch(r"#\s*(\S+?)\s*:", text):
            if label[1] in values:
                raise InputError(f"{path}, line {line}: '{label[1]}' is repeated. Keep one.")
            values[label[1]] = current = []
        elif tokens := _tokens(text):
            if not values:
                raise InputError(f"{path}, line {line}: has values before any '# name:' line. Add one.")
            current += [_number(path, line, token) for token in tokens]
    return Par({name: np.array(numbers) for name, numbers in values.items()}, int(count), objective, gradient)


def objective_rounding(path: PathLike) -> float:
    """Return half a unit in the last digit of a .par file's objective, which has six figures or more."""
    stated = re.search(rf"{_HEADINGS[1]}\s*=\s*(\S+)", _text(path))
    if not stated or not 0 < (size := abs(_number(path, 1, stated[1]))) < math.inf:
        return 0.0
    figures = len(re.sub(r"\D", "", stated[1].lower().partition("e")[0]).lstrip("0"))
    return 0.5 * 10.0 ** (math.floor(math.log10(size)) + 1 - max(figures, 6))


def joined_by_name(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Join values that ADMB names `a[1]`, `a[2]` and so on into one vector named `a`."""
    joined: dict[str, np.ndarray] = {}
    for name, value in values.items():
        stem = re.sub(r"(\[\d+\])+$", "", name)
        joined[stem] = np.append(joined.get(stem, []), value)
    return joined


def beside(path: Path, suffix: str) -> Path | None:
    """Find the file with the stem of `path` and this suffix, in any letter case.

    Return None if there is none.
    """
    exact = path.with_name(path.stem + suffix)
    try:
        alike = [file for file in path.parent.iterdir() if file.name.casefold() == exact.name.casefold()]
    except OSError:
        alike = [exact]
    return min(filter(Path.is_file, alike), key=lambda file: (file.stem != path.stem, file), default=None)


def read_std(path: PathLike) -> pd.DataFrame:
    """Read a .std file as a row for each scalar, with `name`, `value` and `std_error`.

    A vector's name is repeated for each of its elements.

    Args:
        path: The file to read.
    """
    return _estimates(path, _lines(path), False)[0]


def read_cor(path: PathLike) -> Cor:
    """Read a .cor file: names, values, standard errors, correlations and the Hessian's log determinant.

    Args:
        path: The file to read.
    """
    (first, heading), *lines = _lines(path) or [(1, "")]
    if "determinant" not in heading:
        raise InputError(
            f"{path}: does not begin with the determinant of the Hessian, so it is no .cor file."
        )
    return Cor(*_estimates(path, lines, True), _number(path, first, heading.replace("=", " ").split()[-1]))


def _estimates(
    path: PathLike, lines: list[tuple[int, str]], triangle: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    import pandas as pd

    if len(lines) < 2 or lines[0][1].split()[:2] != ["index", "name"]:
        raise InputError(
            f"{path}: needs the header 'index name value std.dev', and rows under it. Run ADMB again."
        )
    names, rows = [], []
    for index, (line, text) in enumerate(lines[1:], 1):
        tokens = text.split()
        if len(tokens) != 4 + index * triangle or tokens[0] != str(index):
            raise InputError(
                f"{path}, line {line}: should be row {index}, with {4 + index * triangle} fields. "
                "The file is cut short or edited; run ADMB again."
            )
        names.append(tokens[1])
        rows.append([_number(path, line, token) for token in tokens[2:]])
    correlation = np.zeros((len(rows) * triangle,) * 2)
    for i, row in enumerate(rows if triangle else ()):
        correlation[i, : i + 1] = correlation[: i + 1, i] = row[2:]
    return pd.DataFrame(
        {"name": names, "value": [row[0] for row in rows], "std_error": [row[1] for row in rows]}
    ), correlation


def read_rep(path: PathLike) -> dict[str, Any]:
    """Read a .rep file into a dict by label, of numbers, vectors, matrices or lists of ragged rows.

    A label is the text before numbers, on their line or above it. A repeated one gets ' (2)' and so on.

    Args:
        path: The file to read.
    """
    blocks: list[tuple[str, list[list[float]]]] = []
    for line, text in _lines(path):
        tokens = text.replace("=", " ").split()
        words = max((i + 1 for i, token in enumerate(tokens) if not _NUMBER.fullmatch(token)), default=0)
        words = len(tokens) if text.startswith("#") else words
        if words or not blocks:
            blocks.append((" ".join(tokens[:words]).strip("#$: "), []))
        if tokens[words:]:
            blocks[-1][1].append([_number(path, line, token) for token in tokens[words:]])
    found: dict[str, Any] = {}
    for label, rows in (block for block in blocks if block[1]):
        name, count = label, 1
        while name in found:
            name = f"{label} ({(count := count + 1)})"
        ragged = len(set(map(len, rows))) > 1
        found[name] = [np.array(row) for row in rows] if ragged else np.array(rows).squeeze()[()]
    if not found:
        raise InputError(f"{path}: has no numbers. Check that the model's report section ran.")
    return found


def read_psv(path: PathLike) -> np.ndarray:
    """Read a .psv file as draws by parameter, on the bounded scale. An incomplete last draw is ignored.

    Args:
        path: The file to read.
    """
    content = read_bytes(Path(path), 40 * MAX_BYTES)
    count = int.from_bytes(content[:4], "little", signed=True)
    if not 0 < 8 * count <= len(content) - 4:
        raise InputError(
            f"{path}: does not hold a count of parameters and one whole draw, so it is no .psv file."
        )
    return (
        np.frombuffer(content, "<f8", (len(content) - 4) // (8 * count) * count, 4).reshape(-1, count).copy()
    )


def write_par(path: PathLike, par: Par) -> None:
    facts = (par.n_parameters, f"{par.objective:.12g}", f"{par.max_gradient:.6g}")
    lines = ["# " + "  ".join(f"{name} = {fact}" for name, fact in zip(_HEADINGS, facts, strict=True))]
    for name, values in par.values.items():
        rows = np.reshape(values, (-1, np.shape(values)[-1] if np.ndim(values) else 1))
        lines += [
            f"# {token(name)}:",
            *((" " if np.ndim(values) else "") + " ".join(map(repr, row)) for row in rows.tolist()),
        ]
    write_text(path, "\n".join(lines) + "\n")


def write_std(path: PathLike, table: pd.DataFrame) -> None:
    write_text(path, "\n".join(_rows(table)) + "\n")


def write_cor(path: PathLike, cor: Cor) -> None:
    header, *rows = _rows(cor.table)
    lines = [
        f" The logarithm of the determinant of the hessian = {cor.log_determinant:.6g}",
        header + "".join(f"{i + 1:8d}" for i in range(len(rows))),
        *(
            row + " " + "".join(f"{x:8.4f}" for x in cor.correlation[i, : i + 1])
            for i, row in enumerate(rows)
        ),
    ]
    write_text(path, "\n".join(lines) + "\n")


def write_psv(path: PathLike, draws: np.ndarray) -> None:
    write_bytes(path, draws.shape[1].to_bytes(4, "little") + draws.astype("<f8").tobytes())


def token(name: str) -> str:
    """Turn a name into one token, which R will not take for a comment or a quotation."""
    return re.sub(r"[\s#'\":]", "_", name)


def _rows(table: pd.DataFrame) -> Iterator[str]:
    names: Sequence[str] = [token(name) for name in table["name"]]
    width = max(4, *map(len, names))
    yield f" index   {'name':{width}}  value      std.dev"
    for index, (name, value, error) in enumerate(
        zip(names, table["value"], table["std_error"], strict=True), 1
    ):
        yield f"{index:6d}   {name:{width}} {value:11.4e} {error:10.4e}"


def _text(path: PathLike) -> str:
    return read_text(Path(path)).replace("\N{NO-BREAK SPACE}", " ")


def _lines(path: PathLike) -> list[tuple[int, str]]:
    return [(i, line.strip()) for i, line in enumerate(_text(path).split("\n"), 1) if line.strip()]


def _tokens(line: str) -> list[str]:
    """Return a line's tokens before any comment."""
    return _COMMENT.split(line, maxsplit=1)[0].split()


def _number(path: PathLike, line: int, text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise InputError(
            f"{path}, line {line}: '{text[:40]}' is not a number. Correct it, or put # before a comment."
        )
    if "#" in text or "(" in text:  # As Windows prints them.
        return float(text[0] + "inf" if text[0] == "-" else "inf") if "inf" in text.lower() else math.nan
    return float(text)
