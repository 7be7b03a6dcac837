"""A figure for each result of `Diagnostics`."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.errors import InputError
from .canvas import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    LINE_STYLES,
    ORANGE,
    RED,
    panels,
    plain,
    set_log_scale,
    year_axis,
)
from .checks import Labels, plot_intervals, plot_loo, plot_predictive, plot_ranks
from .fits import bubbles

MAX_SHOWN = 10


def plot_diagnostic(result: xr.Dataset, labels: Mapping[str, str] | None = None) -> Figure:
    """Draw any result of `Diagnostics`, `check_posterior` or `compare_loo`. `labels` renames quantities."""
    kind = getattr(result, "attrs", {}).get("diagnostic")
    if kind not in _PLOTS:
        raise InputError(
            "There is nothing to draw here. Give one result of a diagnostic that was not skipped."
        )
    return _PLOTS[kind](result, lambda name: plain((labels or {}).get(str(name), name)))


def _profile(result: xr.Dataset, label: Labels) -> Figure:
    figure, (whole, split) = panels(2, height=3.4)
    good = result.isel(value=np.isfinite(result["rise"].values))
    x = good["value"].values
    whole.plot(x, good["rise"], "o-", color=BLUE, markersize=4)
    whole.axhline(result.threshold, color=GREY, linestyle="--", label=f"{result.level:.0%} interval")
    whole.axvline(result.estimate, color=RED, linewidth=1, label="Fit")
    if len(failed := result["value"].values[np.isnan(result["rise"].values)]):
        whole.plot(failed, 0 * failed, "x", color=INK, label="Failed")
    whole.set(ylabel="Rise in -ln L", ylim=(-0.1, 2.5 * result.threshold))
    whole.legend(frameon=False)
    rises = good["terms"] - good["terms"].min("value") if len(x) else good["terms"]
    for i, term in enumerate(term for term in rises["term"].values if (rises.sel(term=term) > 0.01).any()):
        split.plot(
            x,
            rises.sel(term=term),
            color=COLOURS[i % len(COLOURS)],
            linestyle=LINE_STYLES[i % 4],
            label=label(term),
        )
    split.set_ylabel("Rise in each term")
    if split.lines:
        figure.legend(
            *split.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize="small"
        )
    for ax in (whole, split):
        ax.set_xlabel(label(result.attrs["name"]))
        if len(x) and x.min() > 0 and x.max() > 10 * result.estimate:
            set_log_scale(ax, "x", x)
    return figure


def _jitter(result: xr.Dataset, label: Labels) -> Figure:
    figure, (starts, modes) = panels(2, height=3.2)
    order = np.argsort(result["objective"].values)
    change, converged = (
        result["objective"].values[order] - result.fit_objective,
        result["reached"].values[order] >= 0,
    )
    rank = 1 + np.arange(len(order))
    starts.plot(rank[converged], change[converged], "o", color=BLUE, markersize=4, label="Converged")
    starts.plot(rank[~converged], change[~converged], "x", color=RED, label="Failed")
    year_axis(starts, "Start, in order of its result")
    starts.legend(frameon=False)
    rises = result["mode_objective"].values - result.fit_objective
    modes.scatter(result["estimate"][:, 0], rises, 15 + 150 * result["count"] / len(order), BLUE, alpha=0.7)
    modes.set_xlabel(f"{label(result['quantity'].values[0])} at each optimum")
    modes.ticklabel_format(axis="x", useOffset=False)
    for ax in (starts, modes):
        ax.axhline(0, color=GREY, zorder=1)
        ax.set_yscale("symlog", linthresh=1)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set(
            ylabel="Objective less the fit's",
            ylim=(min(-1, 2 * np.nanmin([0, *change])), max(1, 2 * np.nanmax([0, *change]))),
        )
    return figure


def _retrospective(result: xr.Dataset, label: Labels) -> Figure:
    figure, axes = panels(result.sizes["series"], height=3.4)
    recent = result.sel(year=slice(result["peel"].min() - 20, None))
    for name, ax in zip(result["series"].values, axes, strict=True):
        series, years = recent.sel(series=name), recent["year"].values
        ax.fill_between(years, series["lower"], series["upper"], color=GREY, alpha=0.25, linewidth=0)
        ax.plot(years, series["full"], color=INK, label="All data, with 95% interval")
        for i, last in enumerate(result["peel"].values):
            peeled, colour = series["peeled"].sel(peel=last).values, COLOURS[i % 6]
            ax.plot(
                years,
                peeled,
                "o",
                linestyle=LINE_STYLES[i % 4],
                color=colour,
                linewidth=1,
                markersize=4,
                markevery=list(years == last),
                label=f"To {last}",
            )
        ax.set_ylabel(label(name))
        ax.set_title(f"Mohn's rho {float(series['rho']):+z.2f}", loc="left", fontsize="medium")
        year_axis(ax)
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=6,
        frameon=False,
        fontsize="small",
    )
    return figure


def _hindcast(result: xr.Dataset, label: Labels) -> Figure:
    figure, axes = panels(result.sizes["term"], height=2.7)
    recent = result.isel(year=slice(-20, None))
    for name, ax in zip(result["term"].values, axes, strict=True):
        term = recent.sel(term=name)
        ax.plot(
            term["year"], term["observed"], "o-", color=INK, markersize=4, linewidth=0.8, label="Observed"
        )
        ax.plot(term["year"], term["predicted"], "D", color=ORANGE, label="Predicted a year ahead")
        ax.set_title(f"{label(name)}: MASE {float(term['mase']):.2f}", loc="left", fontsize="medium")
        ax.set_ylabel(str(term["scale"].values).capitalize())
        year_axis(ax)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _most_moved(result: xr.Dataset, shifts: np.ndarray, count: int) -> list[int]:
    """Return the places of the first quantities that have an error, and of the one that the verdict names."""
    places = np.flatnonzero(result["std_error"].values > 0).tolist()
    if len(places) <= count:
        return places
    furthest = max(places, key=lambda place: np.nan_to_num(abs(shifts[:, place])).max())
    return list(dict.fromkeys([*places[: count - 1], furthest, *places]))[:count]


def _leave_out(result: xr.Dataset, label: Labels) -> Figure:
    varying = result.isel(quantity=_most_moved(result, result["shift"].values, 6))
    figure, axes = panels(
        max(varying.sizes["quantity"], 1), 3, 1.1 + 0.25 * result.sizes["term"], sharey=True
    )
    rows = [
        f"{label(t)}{'' if s == 'converged' else ' (failed)'}"
        for t, s in zip(result["term"].values, result["status"].values, strict=True)
    ]
    for name, ax in zip(varying["quantity"].values, axes, strict=False):
        one = varying.sel(quantity=name)
        full, error = float(one["full"]), float(one["std_error"])
        ax.axvspan(
            full - 2 * error,
            full + 2 * error,
            color=GREY,
            alpha=0.25,
            linewidth=0,
            label="All data, within 2 SE",
        )
        ax.axvline(full, color=INK, linewidth=1)
        ax.plot(one["estimate"], range(len(rows)), "o", color=BLUE)
        ax.set(xlabel=label(name), yticks=range(len(rows)), yticklabels=rows, ylim=(len(rows) - 0.5, -0.5))
    figure.supylabel("Data left out", fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", frameon=False)
    return figure


def _residuals(result: xr.Dataset, label: Labels) -> Figure:
    tables = list(dict.fromkeys(result["cell_term"].values)) if "cell_term" in result else []
    figure, axes = panels(result.sizes["term"] + len(tables), height=2.3)
    for name, ax in zip(tables, axes[result.sizes["term"] :], strict=True):
        cells = result.isel(cell=result["cell_term"].values == name)
        bubbles(ax, cells["cell_year"].values, cells["cell_class"].values, cells["cell_residual"].values, 14)
        ax.set_title(f"{label(name)}: filled if above the prediction", loc="left", fontsize="medium")
        ax.set_ylabel("Age or class")
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        year_axis(ax)
    for name, ax in zip(result["term"].values, axes, strict=False):
        term, chosen = result.sel(term=name), result["point_term"].values == name
        x, y, colour = (
            result["year"].values[chosen],
            result["residual"].values[chosen],
            RED if term["runs_p"] < 0.05 else BLUE,
        )
        ax.axhline(0, color=INK, linewidth=0.8)
        ax.vlines(x, 0, y, color=colour)
        ax.plot(x, y, "o", color=colour, markersize=4)
        title = f"{label(name)}\nSDNR {float(term['sdnr']):.2f}, runs p = {float(term['runs_p']):.3f}"
        ax.set_title(title, loc="left", fontsize="medium")
        ordered_by = str(term["ordered_by"].values) if "ordered_by" in term else "year"
        ax.set_ylabel("Yearly residual" if ordered_by == "year" else "Residual")
        year_axis(ax, ordered_by.capitalize())
    return figure


def _francis(result: xr.Dataset, label: Labels) -> Figure:
    figure, (weights, moves) = panels(2, height=4.4)
    for i, name in enumerate(result["term"].values):
        weights.plot(
            result["round"],
            result["multiplier"].sel(term=name),
            "o",
            linestyle=LINE_STYLES[i % 4],
            label=label(name),
        )
    weights.set(ylabel="Multiplier of the weight", ylim=(0, 1.05 * weights.get_ylim()[1]))
    errors = result["std_error"].where(result["std_error"] > 0)
    shifts = ((result["estimate"] - result["estimate"][0]) / errors).values
    for i, place in enumerate(_most_moved(result, shifts[-1:], 6)):
        name = result["quantity"].values[place]
        moves.plot(result["round"], shifts[:, place], linestyle=LINE_STYLES[i % 4], label=label(name))
    moves.set_ylabel("Change (standard errors)")
    for ax in (weights, moves):
        year_axis(ax, "Round of reweighting")
        ax.legend()
    return figure


def _self_test(result: xr.Dataset, label: Labels) -> Figure:
    names = result["quantity"].values[np.isfinite(result["coverage"].values)]
    figure, (errors, coverage) = panels(2, height=1.2 + 0.3 * len(names), sharey=True)
    for row, name in enumerate(names):
        one = result.sel(quantity=name)
        relative = 100 * (one["estimate"] - one["truth"]) / abs(one["truth"])
        errors.plot(relative, row + np.linspace(-0.2, 0.2, len(relative)), ".", color=BLUE, alpha=0.5)
        errors.plot(100 * one["bias"], row, "|", color=INK, markersize=16, markeredgewidth=2)
        coverage.plot(100 * one["coverage"], row, "o", color=BLUE, clip_on=False)
    errors.axvline(0, color=GREY, zorder=1)
    if np.abs(errors.get_xlim()).max() > 300:
        errors.set_xscale("symlog", linthresh=100, linscale=2)
        errors.xaxis.set_major_formatter("{x:g}")
    errors.set(
        xlabel="Error in simulated fits (%), and its median",
        yticks=range(len(names)),
        yticklabels=map(label, names),
    )
    errors.invert_yaxis()
    coverage.axvline(95, color=GREY, zorder=1)
    coverage.set(xlabel="Coverage of 95% intervals (%)", xlim=(0, 100))
    return figure


def _influence(result: xr.Dataset, label: Labels) -> Figure:
    names = result["quantity"].values[result["std_error"].values > 0]
    names = np.concatenate([names[:1], names[1:][-1:]])
    figure, axes = panels(max(2 * len(names), 1))
    for name, left, right in zip(names, axes[::2], axes[1::2], strict=False):
        one = result.sel(quantity=name)
        parts = (
            (
                left,
                one["dropped"] / one["std_error"],
                f"{label(name)}:\nchange if dropped (standard errors)",
            ),
            (right, one["elasticity"], f"{label(name)}:\nchange for 1% more (%)"),
        )
        for ax, values, text in parts:
            values = values.fillna(0)
            top = values[np.argsort(-abs(values.values), kind="stable")[:MAX_SHOWN][::-1]]
            top = top[abs(top.values) > 1e-8]
            ax.barh(
                range(len(top)), top, color=BLUE, tick_label=[label(item) for item in top[top.dims[0]].values]
            )
            ax.axvline(0, color=INK, linewidth=0.8)
            ax.tick_params("y", labelsize="small")
            ax.set(xlabel=text, ylim=(len(top) - MAX_SHOWN - 0.4, len(top) - 0.4))
            ax.locator_params("x", nbins=5)
    return figure


_PLOTS: dict[object, Callable[[xr.Dataset, Labels], Figure]] = {
    "profile": _profile,
    "jitter": _jitter,
    "retrospective": _retrospective,
    "hindcast": _hindcast,
    "leave_out": _leave_out,
    "residuals": _residuals,
    "francis": _francis,
    "self_test": _self_test,
    "influence": _influence,
    "ranks": plot_ranks,
    "intervals": plot_intervals,
    "predictive": plot_predictive,
    "loo": plot_loo,
}
