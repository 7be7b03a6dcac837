"""`Diagnostics`: every check of one fit."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError, require_known
from ..engine.fitting.fit import fit_problem
from ..engine.model.data_dependence import bind_changeably
from ..engine.model.model import Model
from ..engine.results.fit import Fit
from .influence import influence
from .jitter import jitter
from .peels import hindcast, peel, retrospective
from .profiles import entry_of, profile
from .refits import Refit, Refits
from .residuals import residuals
from .results import not_run
from .self_test import self_test
from .weights import francis, leave_out

if TYPE_CHECKING:
    import xarray as xr

MAX_QUANTITIES = 12
PEELS, STARTS, REPLICATES = 5, 30, 30


class Diagnostics:
    """Checks of a converged `fit` of `model` to `data`. They share one compiled refit.

    The model and data are taken as they stand when this is made; later edits do not reach it.

    Each returns an xarray Dataset whose attribute `verdict` says what was found, and `passed` is 0 if that
    calls for attention. `report.plot_diagnostic` draws any of them, and `lj.save` saves it. A refit that
    fails is marked in `status`, and left out of the statistics.

    Args:
        quantities: The numbers to follow, such as "MSY" or "biomass[2009]". By default, the first twelve
            estimated scalars, derived ones first.
    """

    def __init__(
        self,
        model: Model,
        data: object,
        fit: Fit,
        *,
        quantities: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(fit, Fit) or not fit.converged:
            raise InputError("Diagnostics need a converged fit. Mend what its warnings name first.")
        self._peels = dict[tuple[int, bool], dict[int, Refit]]()
        self._refits = Refits(model, bind_changeably(model, data, fit.estimates), fit)
        if quantities is None:
            varying = [name for name, error in fit.std_errors.items() if np.ndim(error) == 0 and error > 0]
            quantities = sorted(varying, key=lambda name: name in fit.parameters) or list(fit.summary().index)
            quantities = quantities[:MAX_QUANTITIES]
        self._quantities = _listed(quantities)
        self._refits.values(fit.estimates, self._quantities)

    def profile(self, name: str, values: Sequence[float] | None = None, *, level: float = 0.95) -> xr.Dataset:
        """The likelihood profile of a parameter or derived quantity, by term, with its interval.

        The attributes `lower` and `upper` are NaN where the profile does not rise far enough. Without
        `values`, points are chosen to span the interval. A fixed parameter can be profiled at given values.

        Args:
            name: Such as "MSY" or "biomass[2009]".
            level: Of the interval.
        """
        return profile(self._able_to_profile([name]), name, values, level)

    def jitter(self, starts: int = STARTS, *, spread: float = 1.0, seed: int = 0) -> xr.Dataset:
        """Refit from scattered starts, and list the distinct optima. `best_fit` takes up the lowest.

        Args:
            spread: Multiplies the usual scatter of four standard errors.
            seed: Of the random numbers. The same seed gives the same result.
        """
        return jitter(self._refits, self._quantities, starts, spread, seed)

    def best_fit(self, jittered: xr.Dataset) -> Fit:
        """The fit, with errors, at the lowest optimum that `jitter` found.

        Args:
            jittered: What `jitter` returned.
        """
        start = json.loads(jittered.attrs["best_start"])
        return fit_problem(self._refits.model.in_one_phase(), self._refits.problem, [start])

    def retrospective(
        self, series: Sequence[str] | None = None, *, peels: int = PEELS, each_fleet: bool = False
    ) -> xr.Dataset:
        """Refit without the last 1 to `peels` calendar years, and give Mohn's rho for yearly `series`.

        With `each_fleet`, as in SAM, the years are counted back from each data set's own last year.
        """
        return retrospective(self._refits, self._peeled(peels, each_fleet), _listed(series or ()))

    def hindcast(self, *, peels: int = PEELS, followed: Sequence[str] = ()) -> xr.Dataset:
        """How well each peel predicts the next year's observations, as MASE.

        Args:
            peels: How many last years to drop, one after another.
            followed: As in `residuals`. These terms are not scored.
        """
        return hindcast(self._refits, self._peeled(peels, each_fleet=False), _listed(followed))

    def leave_out(self, terms: Sequence[str] | None = None) -> xr.Dataset:
        """Refit without each of `terms` in turn: by default, each `observe` term."""
        return leave_out(self._refits, self._quantities, _listed(terms) if terms else None)

    def residuals(self, *, followed: Sequence[str] = ()) -> xr.Dataset:
        """Each data set's runs test and SDNR: the standard deviation of its standardised residuals.

        Terms that are `followed` by a parameter to each point, as catches are by a free F, are not tested.
        """
        return residuals(self._refits, _listed(followed))

    def francis(self) -> xr.Dataset:
        """Multipliers for the compositions' weights, from how well their mean classes fit."""
        return francis(self._refits, self._quantities)

    def self_test(self, replicates: int = REPLICATES, *, seed: int = 0, process: bool = True) -> xr.Dataset:
        """Bias and interval coverage over data simulated from the fit. `process` is as in `lj.simulate`.

        Args:
            replicates: How many to simulate.
            seed: Of the random numbers. The same seed gives the same result.
        """
        return self_test(self._refits, self._quantities, replicates, seed, process)

    def influence(self) -> xr.Dataset:
        """How each observation, fixed parameter and weight moves the quantities, with no refit."""
        return influence(self._refits, self._quantities)

    def all(
        self,
        *,
        profiles: Sequence[str] | None = None,
        series: Sequence[str] | None = None,
        peels: int = PEELS,
        starts: int = STARTS,
        replicates: int = REPLICATES,
        seed: int = 0,
        influence: bool = True,
        each_fleet: bool = False,
        leave_out: Sequence[str] | None = None,
        followed: Sequence[str] = (),
    ) -> dict[str, xr.Dataset]:
        """Every check, by name. One that does not apply has only a verdict, which says why; if it applies but
        cannot judge this model, it has not `passed`.

        A count of 0 skips a check, as does `influence=False`. By default the first of the quantities is
        profiled, and each `observe` term is left out in turn.

        Args:
            profiles: The quantities to profile. By default the first, or in a case the kind's own.
            series: The yearly quantities of the retrospective.
            peels: Of the retrospective and the hindcast.
            starts: Of the jitter.
            replicates: Of the self-test.
            seed: Of the random numbers. The same seed gives the same result.
            influence: Whether to work out each observation's influence.
            each_fleet: Count peels back from each data set's own last year. In a case, this is the default
                for SAM.
            leave_out: The terms to leave out in turn.
            followed: As in `residuals`.
        """
        profiled = self._quantities[:1] if profiles is None else _listed(profiles)
        if not (profiled or starts or replicates):
            self._refits = Refits(
                self._refits.model,
                self._refits.with_draws,
                self._refits.fit,
                planned=2 * peels if each_fleet else peels,
            )
        self._refits = self._able_to_profile(profiled)
        require_known(series or (), self._refits.fit.estimates, "yearly series")
        checks: list[tuple[str, int, Callable[[], xr.Dataset]]] = [
            ("residuals", True, lambda: self.residuals(followed=followed)),
            ("jitter", starts, lambda: self.jitter(starts, seed=seed)),
            *((f"profile {name}", True, functools.partial(self.profile, name)) for name in profiled),
            ("retrospective", peels, lambda: self.retrospective(series, peels=peels, each_fleet=each_fleet)),
            ("hindcast", peels, lambda: self.hindcast(peels=peels, followed=followed)),
            ("leave-out", True, lambda: self.leave_out(leave_out)),
            ("Francis reweighting", True, self.francis),
            ("self-test", replicates, lambda: self.self_test(replicates, seed=seed)),
            ("influence", influence, self.influence),
        ]
        found = {}
        for name, wanted, check in checks:
            try:
                found.update({name: check()} if wanted else {})
            except InputError as error:
                found[name] = not_run(name, error)
        return found

    def _able_to_profile(self, names: Sequence[str]) -> Refits:
        """Refits that can hold each of `names`. Only what is no parameter needs a new compiled program."""
        refits = self._refits
        penalised = [
            name for name in names if entry_of(refits, name) is None and name not in refits.penalised
        ]
        return (
            Refits(refits.model, refits.with_draws, refits.fit, [*refits.penalised, *penalised])
            if penalised
            else refits
        )

    def _peeled(self, count: int, each_fleet: bool) -> dict[int, Refit]:
        if (count, each_fleet) not in self._peels:
            self._peels[count, each_fleet] = peel(self._refits, count, each_fleet)
        return self._peels[count, each_fleet]


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
