"""Parsing one cell of a table: a name, a number with either decimal mark, a season, or a blank."""

import functools
import re
import unicodedata

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "-", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"}
_YEAR_NAMES = {"year", "years", "yr", "season", "fishing_year", "fishing_season"}
# These mark the year where no column has one of the names above.
_OTHER_YEAR_NAMES = re.compile(
    r"a[nñ]i?o|ann[eé]e|anno|jahr|jaar|[åá]r|aar|rok|vuosi|yıl|tahun|год|年份?|年度|yy|yyyy|yrs"  # noqa: RUF001
    r"|saison|temporada|(calendar|catch|fish|model|quota)[._]?(year|yr)"
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))
_SPACERS = " '\u00a0\u2009\u202f\u2019"
_SEASON = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d{2}|\d{4})")
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other}{_SPACERS}])\d{{3}}(\3\d{{3}})*)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class NumericCell(str):
    """A cell that was stored as a number, so that its decimal mark is not in doubt."""


def tidy(cell: str) -> str:
    return cell if isinstance(cell, NumericCell) else cell.translate(_INVISIBLE).strip()


def key(name: str) -> str:
    """Normalise a column's name, to ignore letter case, stray spaces and the way that words are joined."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", tidy(name)).casefold())


def is_year_name(name: str) -> bool:
    return key(name) in _YEAR_NAMES


def may_name_year(name: str) -> bool:
    """Whether a heading may mean the year, in English or another language."""
    return is_year_name(name) or bool(_OTHER_YEAR_NAMES.fullmatch(key(name)))


def is_blank(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_remarks_name(name: str) -> bool:
    return key(name).startswith(("remark", "note", "comment"))


@functools.lru_cache(2**15, typed=True)
def values_by_decimal_mark(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark for which it is a number."""
    if isinstance(cell, NumericCell):
        return dict.fromkeys(_NUMBERS, float(cell))
    text = cell.replace("\N{MINUS SIGN}", "-")
    return {
        mark: float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }


def season(cell: str) -> int | None:
    """The first year of a season such as 2009/10 or 2009-2010."""
    found = _SEASON.fullmatch(cell)
    return int(found[1]) if found and int(found[2]) == (int(found[1]) + 1) % 10 ** len(found[2]) else None
