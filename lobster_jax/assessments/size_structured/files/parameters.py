"""parameters.csv: each row is one element, and the rows of one name make one `Parameter`."""

import itertools
from collections.abc import Sequence

import numpy as np

from ....engine.model.parameter import Parameter
from ..data import ParameterMap
from .rows import Rows

COLUMNS = ("key", "year", "season", "size")
Element = tuple[str, ...]  # One name for each of those columns. A blank one matches anything.
NAMES = """M log_M_change log_R first_log_R recruit_sd recruit_rho recruit_deviation recruit_size_mean
    recruit_size_spread log_N mature_50 mature_width growth_a growth_b growth_sd growth_low growth_ratio
    growth_shape growth_cv growth_min_sd moult_50 moult_cv tag_sd value x50 x95 scale peak left right
    vulnerability log_q extra_cv log_F""".split()  # noqa: SIM905
MAY_BE_NEGATIVE = (
    "recruit_rho",
    "recruit_deviation",
    "growth_a",
    "growth_b",
    "growth_shape",
    "x50",
    "x95",
    "scale",
)


def element(key: object = "", year: object = "", season: object = "", size: float | None = None) -> Element:
    return str(key), str(year), str(season), "" if size is None else f"{size:.12g}"


class ParameterTable:
    """The model asks for each value that it needs.

    `finished` then refuses any row that it never asked for.
    """

    def __init__(self, rows: Rows) -> None:
        spelling = {name.casefold(): name for name in NAMES}
        self.rows, self.names = rows, [spelling[name] for name in rows.names("name", spelling)]
        self.elements = list(zip(*(rows.names(column, default="") for column in COLUMNS), strict=True))
        rows.require_unique("name", self.names, self.elements)
        self._row_of = {
            identity: row for row, identity in enumerate(zip(self.names, self.elements, strict=True))
        }
        self._asked: dict[str, tuple[np.ndarray, float]] = {}

    def row_of(self, name: str, wanted: Element) -> int:
        """Return the row that gives this element, the most specific first; or -1 if none does."""
        options = itertools.product(*(dict.fromkeys((part, "")) for part in wanted))
        return next((self._row_of[name, option] for option in options if (name, option) in self._row_of), -1)

    def years_of(self, name: str) -> list[int]:
        own = [found[1] for other, found in zip(self.names, self.elements, strict=True) if other == name]
        return [int(year) for year in own if year.isdigit()]

    def ask(
        self,
        name: str,
        wanted: Sequence[Element | None],
        default: float | None = None,
        shape: tuple[int, ...] = (-1,),
        called: str | None = None,
    ) -> np.ndarray:
        """Give the model these elements, under the parameter's name unless it is `called` something else.

        One that has no row takes the `default`, and is refused if there is none. So does a None in `wanted`.
        Returns which of them have a row.
        """
        rows = np.array([-1 if own is None else self.row_of(name, own) for own in wanted], int)
        for own, row in zip(wanted, rows, strict=True):
            if own is not None and row < 0 and default is None:
                where = ", ".join(f"{column} {x}" for column, x in zip(COLUMNS, own, strict=True) if x)
                self.rows.refuse_table(f"has no row for {name}{f' with {where}' if where else ''}. Add one.")
        self._asked[called or name] = (rows.reshape(shape), 1.0 if default is None else default)
        return (rows >= 0).reshape(shape)

    def ask_by_key(self, names: Sequence[str], keys: Sequence[str], default: float | None = None) -> None:
        for name in names:
            self.ask(name, [element(key) for key in keys], default)

    def finished(
        self, may_be_unused: bool
    ) -> tuple[ParameterMap, dict[str, Parameter], dict[str, list[str]]]:
        """Return the map, the parameters by name, and the labels of their elements."""
        rows = self.rows
        is_used = np.isin(
            np.arange(rows.count), np.concatenate([own.ravel() for own, _ in self._asked.values()])
        )
        rows.require(
            is_used | may_be_unused,
            "name",
            "is not used by this model. Check its key, year, season and size, or remove the row.",
        )
        start, phase = rows.numbers("start"), rows.numbers("phase", 0.0)
        lower, upper = rows.numbers("lower", -np.inf), rows.numbers("upper", np.inf)
        is_fixed = phase < 1
        is_signed = np.array(["log_" in name or name in MAY_BE_NEGATIVE for name in self.names])
        rows.require(is_signed | (start >= 0), "start", "is negative, which this cannot be. Correct it.")
        rows.require(
            phase % 1 == 0, "phase", "is not a whole number. Give 1 or more, or leave it blank to fix it."
        )
        rows.require(
            is_fixed | (lower < upper), "lower", "is not below the upper bound. Correct one of them."
        )
        is_inside = (lower <= start) & (start <= upper)
        rows.require(is_fixed | is_inside, "start", "is outside its bounds. Move it, or widen them.")
        is_unbounded = is_fixed & ~(is_inside & (lower < upper))
        lower, upper = np.where(is_unbounded, -np.inf, lower), np.where(is_unbounded, np.inf, upper)

        by_name: dict[str, list[int]] = {}
        for row in np.flatnonzero(is_used).tolist():
            by_name.setdefault(self.names[row], []).append(row)
        parameters, labels = {}, {}
        for name, own in by_name.items():
            is_scalar = not any(map(any, (self.elements[row] for row in own)))
            at = own[0] if is_scalar else np.array(own)
            parameters[name] = Parameter(
                start[at],
                lower=lower[at],
                upper=upper[at],
                fixed=is_fixed[at],
                phase=np.maximum(phase, 1).astype(int)[at],
                dims=None if is_scalar else f"{name}_element",
            )
            if not is_scalar:
                labels[f"{name}_element"] = [
                    " ".join(filter(None, self.elements[row])) or "other" for row in own
                ]
        return self._map(by_name, start), parameters, labels

    def _map(self, by_name: dict[str, list[int]], start: np.ndarray) -> ParameterMap:
        rows, order = self.rows, np.concatenate(list(by_name.values()))
        kind = np.array(rows.names("prior", ("normal", "lognormal"), default=""))
        mean, sd = rows.numbers("prior_mean", np.nan), rows.numbers("prior_sd", 0.0, lowest=0)
        rows.require(
            (kind == "") | ((sd > 0) & np.isfinite(mean)),
            "prior",
            "needs a prior_mean and a prior_sd above 0.",
        )
        for column, is_given in (("prior_sd", sd > 0), ("prior_mean", np.nan_to_num(mean) != 0)):
            fault = "has no prior. Write normal or lognormal under prior."
            rows.require((kind != "") | ~is_given, column, fault)
        is_positive = (mean > 0) & (start > 0)
        rows.require((kind != "lognormal") | is_positive, "prior", "needs a prior_mean and a start above 0.")
        place = np.zeros(rows.count, int)
        place[order] = np.arange(len(order))
        return ParameterMap(
            places={
                name: np.where(own < 0, len(order) + number, place[own])
                for number, (name, (own, _)) in enumerate(self._asked.items())
            },
            constants=np.array([default for _, default in self._asked.values()]),
            prior_mean=np.where(sd > 0, mean, 1.0)[order],
            prior_sd=sd[order],
            is_lognormal=(kind == "lognormal")[order],
            names=tuple(by_name),
        )
