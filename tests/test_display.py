"""What a notebook and a terminal show, and what a log does not."""

import io
import re
import sys
import time

import equinox as eqx
import numpy as np
import pytest

import lobster_jax as lj
from lobster_jax.core.progress import progress


def rows(shown):
    page = shown._repr_html_()
    assert "<b>" not in page
    return [re.findall(r"<t[hd]>(.*?)</t[hd]>", row) for row in page.split("<tr")[2:]]


def test_a_model_and_its_fit_are_tables_in_which_names_stay_text():
    parameters = {"<b>": lj.Parameter(1.0, lower=0), "v": lj.Parameter(np.arange(20.0), fixed=True)}
    model = lj.Model(lambda p, data: (p["<b>"] - 3) ** 2 / 8, parameters)
    assert rows(model) == [
        ["&lt;b&gt;", "", "1", "0", "inf", "", "1", "estimated"],
        ["v", "20", "0 to 19", "-inf", "inf", "", "1", "fixed"],
    ]
    assert [row[:3] for row in rows(lj.fit(model))] == [["&lt;b&gt;", "3", "2"]]


def test_an_evaluation_is_a_table_until_it_is_reduced():
    class Stock(eqx.Module):
        years = 2

        def init(self, key, replicate):
            return 1.0 * replicate, {}

        def step(self, biomass, tac, key):
            return biomass, {}, {"left": biomass - tac}

    indicators = {"left": lj.mse.Final("left")}
    result = lj.evaluate(Stock(), {"<b>": lj.mse.ConstantTAC(1)}, replicates=11, indicators=indicators)
    assert rows(result) == [["&lt;b&gt;", "4"]]
    assert "xr-wrap" in result.mean("replicate", keep_attrs=True)._repr_html_()


@pytest.mark.parametrize("terminal", [True, False])
def test_one_bar_shows_in_a_terminal_and_none_in_a_log(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress("Outer", 2) as outer, progress("Inner", 2) as inner:
        time.sleep(0.35)
        outer(1), inner(1)
    assert "Inner" not in stream.getvalue()
    assert "Outer  50%" in stream.getvalue() if terminal else not stream.getvalue()
