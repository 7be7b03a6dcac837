"""The whole assessment as a pure function, to be refitted inside the closed loop.

Its arrays reach to the last year of the projection from the start. A year that has not yet been observed is
all NaN, and its states then change nothing in the fit. So every year of every replicate runs one program.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....core.arrays import Array, Flag, Vector
from ....engine.laplace.banded import Laplace, marginal
from ....engine.laplace.sparsity import laplace_at_start
from ....engine.model.model import Model
from ....engine.model.parameter import Parameter
from ....engine.model.problem import bind
from ....engine.optimiser.control_flow import TRACED
from ....engine.optimiser.lbfgs import LbfgsRun, descend
from ....engine.optimiser.objective import Domain, ValueAndGradient
from ....engine.results.fit import Fit
from ....stocks.surveys import goes_on
from ..configuration import NONE
from ..data import Data
from ..estimation import sam
from ..fleets import Fleet

MAX_GRADIENTS = 60
# Twice the fall in the objective that is still expected: to stop at, and above which the fit has failed.
# The first is a hundredth of a standard error from the optimum, and the second a tenth.
ENOUGH_GAIN, FAILED_GAIN = 1e-4, 1e-2


class Estimate(NamedTuple):
    """The fixed effects, the mode of the random ones, and the objective's gradient."""

    x: Vector
    effects: Vector
    gradient: Vector


class Refitted(NamedTuple):
    estimate: Estimate
    ln_N: jax.Array
    F_states: jax.Array
    failed: Flag


class _Prepared(NamedTuple):
    laplace: Laplace
    root: np.ndarray  # Of the first fit's covariance, which stands in for every later Hessian.
    observed: list[np.ndarray]  # By fleet: the real data, and NaN to come.


def continues(fleet: Fleet, data: Data) -> bool:
    """Whether a fleet is taken to go on: it has missed no more than one turn up to the last catch."""
    return goes_on(fleet.observed_years, int(data.catch.years[-1]))


class Assessor:
    """It is no pytree, and traces its model only when a procedure first asks for that."""

    def __init__(self, fit: Fit, data: Data, parameters: Mapping[str, Parameter], last_year: int) -> None:
        self.data, self.last_year = data, max(last_year, int(data.years[-1]))
        self.estimates = {name: fit.estimates[name] for name in parameters}
        self.declared = dict(parameters)
        fixed_effects = [name for name, parameter in self.declared.items() if not parameter.random]
        self.roots = {name: fit.covariance_root.kept[name] for name in fixed_effects}
        self._prepared: _Prepared | None = None

    def __getstate__(self) -> dict[str, object]:
        """A trace cannot be pickled, so a worker makes its own."""
        return vars(self) | {"_prepared": None}

    @property
    def prepared(self) -> _Prepared:
        if self._prepared is None:
            with jax.core.eval_context():
                self._prepared = self._prepare()
        return self._prepared

    def first(self) -> tuple[list[jax.Array], Estimate]:
        """The observations so far, and the fit to them."""
        problem = self.prepared.laplace.problem
        estimate = Estimate(problem.layout.start, problem.starting_effects(), 0 * problem.layout.start)
        return jax.tree.map(jnp.asarray, (self.prepared.observed, estimate))

    def with_year(
        self, observed: Sequence[jax.Array], row: Array, values: Sequence[jax.Array]
    ) -> list[jax.Array]:
        """The observations with one more year's, for each fleet that goes on and does not have that year."""
        found = []
        for fleet, table, new in zip(self.data.fleets, observed, values, strict=True):
            is_new = (row >= fleet.rows.stop) & continues(fleet, self.data)
            place = row - fleet.first_row
            found.append(
                table.at[place].set(jnp.where(is_new, jnp.where(new > 1e-100, new, jnp.nan), table[place]))
            )
        return found

    def refit(self, observed: Sequence[jax.Array], row: Array, last: Estimate) -> Refitted:
        """In the year at `row`. Each fleet's data lag behind that as far as its real ones do."""
        laplace, root, _ = self.prepared
        available = {}
        for fleet, table in zip(self.data.fleets, observed, strict=True):
            lead = fleet.rows.stop - self.data.catch.rows.stop  # 1 for a survey from early in the year.
            is_known = fleet.first_row + jnp.arange(len(table)) < jnp.maximum(
                row + min(lead, 1), fleet.rows.stop
            )
            available[fleet.name] = jnp.where(is_known, table.T, jnp.nan).T
        problem, layout = replace(laplace.problem, observed=available), laplace.problem.layout
        basis = root / layout.bounds.slope(layout.start, np)[:, None]
        run = LbfgsRun(last.x, last, Domain(layout.bounds, layout.free), basis, MAX_GRADIENTS, ENOUGH_GAIN)
        end = descend(_LaplaceObjective(Laplace(problem, laplace.structure)), run, TRACED)
        gain = jnp.sum((end.memory.gradient @ root) ** 2)
        states = problem.effects.unpack(end.memory.effects)
        failed = ~(jnp.isfinite(end.value) & (gain < FAILED_GAIN))
        return Refitted(end.memory, states["logN"], states["logF"], failed)

    def _prepare(self) -> _Prepared:
        data = _lengthened(self.data, self.last_year)
        extra = len(data.years) - len(self.data.years)
        parameters = {}
        for name, parameter in self.declared.items():
            start = self.estimates[name]
            if name in ("logN", "logF"):
                parameters[name] = Parameter(np.pad(start, ((0, extra), (0, 0)), "edge"), random=True)
            else:
                parameters[name] = replace(parameter, init=start)
        observed = [fleet.values if fleet.measures == NONE else fleet.values[:, 0] for fleet in data.fleets]
        # With every cell filled, the Hessian's pattern is the widest that any year will need.
        filled = {
            fleet.name: np.where(np.isnan(table), np.nanmedian(table), table)
            for fleet, table in zip(data.fleets, observed, strict=True)
        }
        problem = bind(Model(sam, parameters), data).without_draws()
        laplace = laplace_at_start(replace(problem, observed=filled))
        rows = np.vstack([self.roots[slot.name][slot.positions] for slot in problem.layout.slots])
        variances, axes = np.linalg.eigh(rows @ rows.T)
        return _Prepared(laplace, axes * np.sqrt(np.maximum(variances, 0)), observed)


@dataclass(frozen=True)
class _LaplaceObjective:
    """The Laplace objective as L-BFGS takes it. Its memory is the last `Estimate`."""

    laplace: Laplace

    def first_order(self, x: Vector, memory: Estimate) -> ValueAndGradient:
        found = marginal(self.laplace, x, memory.effects)
        return ValueAndGradient(found.value, found.gradient, Estimate(x, found.mode.effects, found.gradient))


def _lengthened(data: Data, last_year: int) -> Data:
    """With the model and every fleet running to `last_year`, and nothing observed in the years added."""
    years = np.arange(data.years[0], last_year + 1)

    def lengthened(fleet: Fleet) -> Fleet:
        added = ((0, len(years) - fleet.rows.stop), (0, 0))

        def padded(table: np.ndarray | None) -> np.ndarray | None:
            typical = fleet.typical_row(table)
            return None if table is None or typical is None else np.vstack([table, *[typical] * added[0][1]])

        return replace(
            fleet,
            years=years[fleet.first_row :],
            values=np.pad(fleet.values, added, constant_values=np.nan),
            weights=padded(fleet.weights),
            scale_key=padded(fleet.scale_key),
            extra_sd_key=padded(fleet.extra_sd_key),
        )

    return data.replaced(
        years=years,
        biology=data.biology_until(last_year),
        fleets=tuple(map(lengthened, data.fleets)),
        recruitment_period=np.pad(data.recruitment_period, (0, len(years) - len(data.years)), "edge"),
    )
