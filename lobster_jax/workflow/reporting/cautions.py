"""A fit's warnings as the user of a case reads them.

A caution about several things has its sentences on the first line, and then a line for each thing.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from ...engine.fitting.warnings import OnBound
from ...engine.model.labels import listing

TABLE_OF_SETTING = {
    **dict.fromkeys(["start", "max_evaluations"], "fit"),
    **dict.fromkeys(["draws", "target_accept", "max_tree_depth", "method"], "sample"),
}


def with_bounds_together(warnings: Iterable[str]) -> list[str]:
    """Replace the warnings about bounds, of which each parameter has its own, with one caution."""
    read = [(text, OnBound.read(text)) for text in warnings]
    bounds = [bound for _, bound in read if bound]
    caution = _about_bounds(bounds) if bounds else ""
    return list(dict.fromkeys(caution if bound else text for text, bound in read))


def of_scenarios(warnings: Mapping[str, Iterable[str]], already_given: Collection[str]) -> list[str]:
    """Give each warning once, with the scenarios that have it. Those about bounds make one caution."""
    sharing = defaultdict(list)
    for name, own in warnings.items():
        for text in (text for text in own if text not in already_given):
            sharing[text].append(name)
    cautions, bounds = [], []
    for text, names in sharing.items():
        which = f"scenario{'s' if names[1:] else ''} {listing(names, len(names))}"
        if bound := OnBound.read(text):
            bounds.append(f"{_at_its_setting(bound)}, in {which}")
        else:
            cautions.append(f"In {which}: {text}")
    if bounds:
        opening = "In some scenarios a parameter is on a bound. If that is not meant, change the bound:"
        cautions.append("\n".join([opening, *bounds]))
    return cautions


def with_table_names(warning: str) -> str:
    """Say where in case.toml each setting goes that a warning of the fit or the sampler names."""
    for setting, table in TABLE_OF_SETTING.items():
        warning = warning.replace(f"`{setting}`", f"`{setting}` under [{table}]")
    return warning


def _about_bounds(bounds: list[OnBound]) -> str:
    if len(bounds) == 1:
        (bound,) = bounds
        return (
            f"{bound.in_words()}, and the standard errors take that value as known. If the bound is not "
            f"meant, change `{bound.parameter}.{bound.side}` under [parameters]."
        )
    opening = (
        f"{len(bounds)} parameters are on a bound, and the standard errors take their values as known. If a "
        "bound is not meant, change it under [parameters]:"
    )
    return "\n".join([opening, *map(_at_its_setting, bounds)])


def _at_its_setting(bound: OnBound) -> str:
    return f"{bound.elements}, at `{bound.parameter}.{bound.side}` = {bound.value}"


def on_one_line(caution: str) -> str:
    opening, *items = caution.split("\n")
    return f"{opening} {'; '.join(items)}." if items else opening
