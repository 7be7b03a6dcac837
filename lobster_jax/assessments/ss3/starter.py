"""The case that `init` writes, with rules that are scaled to the stock."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...cases.starters import Request, catches_spanning, rounded
from ...stocks.settings import Future
from .operating import future_indices, main_index
from .stock import Stock

TEMPLATE = Path(__file__).with_name("case.toml.jinja")
SHORTEST_WINDOW, SURVEYS_IN_A_WINDOW = 5, 4


class StarterRules(NamedTuple):
    index_name: str
    sigma_R: float
    tacs: list[float]
    level: float  # Of the index, when the stock is at its reference point.
    close: float
    heights: list[float]
    window: int


def case_text(file: Path, stock: Stock) -> str:
    """A stock that cannot be projected gets no [mse]."""
    rules = _rules(stock) if stock.outlook else None
    return Request("ss3", [file]).render(TEMPLATE, title=f"{file.name}: Stock Synthesis", rules=rules)


def _rules(stock: Stock) -> StarterRules:
    outlook, name = stock.require_outlook(), main_index(stock, Future())
    index, target = future_indices(stock)[name], outlook.target
    (level,) = replace(outlook.benchmarks.population, gears=(index.gear,)).equilibrium(target.F).indices
    gap = int(np.median(np.diff(index.years)[-5:])) if len(index.years) > 1 else 1
    # A constant catch of MSY is seldom safe, so the catches reach down to less than half of it.
    tacs = catches_spanning(min(stock.catch[-1], 0.6 * target.catch), max(stock.catch[-1], target.catch), 6)
    return StarterRules(
        index_name=name,
        sigma_R=outlook.variation.sigma_R,
        tacs=[tac for tac in tacs if tac > 0],
        level=rounded(float(level)),
        close=rounded(float(level) / 5),
        heights=[rounded(share * target.catch) for share in (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)],
        window=max(SHORTEST_WINDOW, SURVEYS_IN_A_WINDOW * gap),
    )
