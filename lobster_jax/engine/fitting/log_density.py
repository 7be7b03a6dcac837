"""`log_density`: a model as a pure JAX function, for other libraries' optimisers and samplers."""

from collections.abc import Mapping
from functools import cached_property

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array, Flag
from ...core.errors import InputError, require_known
from ...jit.error_messages import explain_solver_errors, refuse_transformation
from ...jit.program import program, quick_program
from ..laplace.banded import Laplace
from ..laplace.sparsity import laplace_at_start
from ..model.labels import listing
from ..model.layout import Layout, Slot
from ..model.model import Model
from ..model.parameter import Declaration, declare
from ..model.problem import Problem, bind
from ..optimiser.bounds import Bounds
from .differentiable_joint import TracedGradient, joint_objective, natural_gradient, trace_gradient
from .differentiable_laplace import laplace_objective

Values = Mapping[str, ArrayLike]  # By parameter.


def log_density(model: Model, data: object = None) -> "LogDensity":
    """The log posterior density of `model` given `data`, as a pure function of a dict of parameters.

    It is minus the objective, and `jax.jit`, `grad`, `hessian` and `vmap` accept it. Random effects that
    the dict leaves out are integrated out by the Laplace approximation; if it gives them, the density is the
    joint one. Any other parameter that is left out stays at its start. Outside the bounds it is -inf.

    The function has attributes `start` and `start_effects`, the starting values of the fixed and the random
    effects; `unconstrained`, the density on the whole real line; and the maps `unconstrain` and `constrain`.
    It keeps the model and the data as they are now, whatever is edited later.

    Args:
        model: The `Model`.
        data: What the model was made for, or takes.
    """
    refuse_transformation(
        "Call lj.log_density(model, data) outside jax.jit, grad and vmap, and transform the function that it "
        "returns."
    )
    return LogDensity(model, data)


class _Elements(eqx.Module):
    """One parameter's elements, flattened, and how they follow from those that are free."""

    slot: Slot
    start: np.ndarray
    is_fixed: np.ndarray
    leader: np.ndarray  # The first element of each one's shared group.
    free: np.ndarray  # The elements that are estimated: one of each group, and all but one of a zero sum.
    bounds: Bounds  # Of the free elements.

    @classmethod
    def of(cls, slot: Slot, declared: Declaration) -> "_Elements":
        leads = declared.leader == np.arange(len(declared.leader))
        free = np.flatnonzero(leads & ~declared.fixed & ~declared.dependent)
        bounds = Bounds(declared.lower[free], declared.upper[free])
        return cls(slot, declared.values, declared.fixed, declared.leader, free, bounds)

    @property
    def unconstrained_shape(self) -> tuple[int, ...]:
        return self.slot.shape if len(self.free) == len(self.start) else self.free.shape

    def free_values(self, given: Array) -> jax.Array:
        """As with starting values, a shared group takes its mean, and a row that sums to zero is centred."""
        values = jnp.where(self.is_fixed, self.start, jnp.ravel(given))
        if self.slot.dependent is not None:
            rows = values.reshape(self.slot.shape)
            moves = ~self.is_fixed.reshape(self.slot.shape)
            excess = rows.sum(-1, keepdims=True) / jnp.maximum(moves.sum(-1, keepdims=True), 1)
            values = jnp.ravel(rows - moves * excess)
        elif len(self.free) < len(self.start):
            offsets = jnp.zeros_like(values).at[self.leader].add(values - values[self.leader])
            values += offsets / jnp.maximum(jnp.bincount(self.leader, length=len(values)), 1)
        return values[self.free]

    def entries(self, free_values: Array) -> jax.Array:
        """The parameter's span of its layout's vector."""
        return jnp.asarray(self.start).at[self.free].set(free_values)[self.slot.positions]

    def moves_a_fixed_element(self, given: Array) -> Flag:
        return (self.is_fixed & (given.ravel() != self.start)).any()


class _Density(eqx.Module):
    """All that the compiled density takes. Only a model with a solver has a traced `gradient`."""

    problem: Problem
    elements: dict[str, _Elements]
    gradient: TracedGradient | None


class LogDensity:
    """What `log_density` returns. Call it with a dict of parameters on their natural scale."""

    def __init__(self, model: Model, data: object) -> None:
        problem = bind(model, data).without_draws()
        with explain_solver_errors():
            needs_guarding = bool(_needs_guarding(problem))
        if needs_guarding:
            problem = problem.guarded()
        self._elements = {
            slot.name: _Elements.of(slot, declare(slot.name, model.parameters[slot.name], model.labels))
            for slot in problem.layout.slots + problem.effects.slots
        }
        self._problem, self._density = problem, _Density(problem, self._elements, trace_gradient(problem))

    @property
    def start(self) -> dict[str, jax.Array]:
        """The starting values of the fixed effects that are estimated, as TMB's `obj$par`."""
        return self._starts(self._problem.layout)

    @property
    def start_effects(self) -> dict[str, jax.Array]:
        """The starting values of the random effects. `start | start_effects` begins the joint density."""
        return self._starts(self._problem.effects)

    def __call__(self, parameters: Values) -> jax.Array:
        given = self._natural(parameters)
        return _natural_density(self._density, self._laplace_for(given), given)

    def unconstrained(self, position: Values) -> jax.Array:
        """The log density of a `position` such as `unconstrain` gives. It includes the Jacobian."""
        given = self._unconstrained(position)
        return _unconstrained_density(self._density, self._laplace_for(given), given)

    def unconstrain(self, parameters: Values) -> dict[str, jax.Array]:
        """Each parameter on the log or logit scale of its bounds.

        One with fixed, shared or zero-sum elements becomes a vector of those that are free.
        """
        position = {}
        for name, value in self._natural(parameters).items():
            elements = self._elements[name]
            if len(elements.free):
                free = elements.bounds.unconstrain(elements.free_values(value))
                position[name] = jnp.reshape(free, elements.unconstrained_shape)
        return position

    def constrain(self, position: Values) -> dict[str, jax.Array]:
        """The inverse of `unconstrain`: whole parameters, on their natural scale."""
        parameters = {}
        for name, value in self._unconstrained(position).items():
            elements = self._elements[name]
            parameters[name] = elements.slot.spread(
                elements.entries(elements.bounds.constrain(value.ravel()))
            )
        return parameters

    def __repr__(self) -> str:
        return f"LogDensity(parameters: {', '.join(self._problem.names)})"

    def _starts(self, layout: Layout) -> dict[str, jax.Array]:
        estimated = (self._elements[slot.name] for slot in layout.slots)
        return {x.slot.name: jnp.array(x.start.reshape(x.slot.shape)) for x in estimated if len(x.free)}

    def _natural(self, parameters: Values) -> dict[str, jax.Array]:
        """Derived quantities are passed over, so that a fit's `estimates` can be given."""
        _require_names(parameters, self._problem.quantity_names())
        given = {}
        for name in (name for name in parameters if name in self._elements):
            elements, value = self._elements[name], parameters[name]
            given[name] = _as_array(name, value, elements.slot.shape)
            if isinstance(value, jax.core.Tracer) or not elements.is_fixed.any():
                continue
            if elements.moves_a_fixed_element(np.broadcast_to(np.asarray(value, float), elements.slot.shape)):
                raise InputError(f"'{name}' is fixed at another value. Change that with model.fix first.")
        return given

    def _unconstrained(self, position: Values) -> dict[str, jax.Array]:
        _require_names(position, list(self._elements))
        return {
            name: _as_array(name, value, self._elements[name].unconstrained_shape)
            for name, value in position.items()
        }

    def _laplace_for(self, given: Values) -> Laplace | None:
        """None if there are no random effects to integrate out."""
        random = [slot.name for slot in self._problem.effects.slots]
        omitted = [name for name in random if name not in given]
        if omitted and omitted != random:
            raise InputError(
                f"Some random effects are given, but not {listing(omitted)}. Give them all for the joint "
                "density, or none to integrate them out."
            )
        return self._laplace if omitted else None

    @cached_property
    def _laplace(self) -> Laplace:
        with jax.core.eval_context():  # The first call may come from inside the user's `jit`.
            return laplace_at_start(self._problem)


def _require_names(given: Values, known: list[str]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(
            "A log density takes a dict of parameters by name, such as its `start`. For a flat vector, see "
            "jax.flatten_util.ravel_pytree."
        )
    require_known(given, known, "parameter")


def _as_array(name: str, value: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
    try:
        return jnp.broadcast_to(jnp.asarray(value, float), shape)
    except (TypeError, ValueError):
        raise InputError(
            f"Parameter '{name}' has shape {shape} here. Give one number, or one an element. For many "
            "sets of values, use jax.vmap."
        ) from None


@program
def _natural_density(density: _Density, laplace: Laplace | None, given: dict[str, jax.Array]) -> jax.Array:
    free, is_outside = {}, jnp.asarray(False)
    for name, value in given.items():
        elements = density.elements[name]
        free[name] = elements.free_values(value)
        is_outside |= ((free[name] < elements.bounds.lower) | (free[name] > elements.bounds.upper)).any()
        is_outside |= elements.moves_a_fixed_element(value)
    # The model is never run outside its bounds, where it might not end, or might put NaN in the gradient.
    for name, values in free.items():
        elements = density.elements[name]
        free[name] = jnp.where(is_outside, elements.start[elements.free], values)
    return jnp.where(is_outside, -jnp.inf, -_objective(density, laplace, free))


@program
def _unconstrained_density(
    density: _Density, laplace: Laplace | None, position: dict[str, jax.Array]
) -> jax.Array:
    free, log_jacobian = {}, jnp.zeros(())
    for name, value in position.items():
        bounds = density.elements[name].bounds
        free[name] = bounds.constrain(value.ravel())
        log_jacobian += _log_jacobian(bounds, value.ravel())
    return log_jacobian - _objective(density, laplace, free)


def _log_jacobian(bounds: Bounds, u: jax.Array) -> jax.Array:
    """Of `bounds.constrain`. It is worked out from u, since a value may round to its bound."""
    has_both = jnp.isfinite(bounds.lower) & jnp.isfinite(bounds.upper)
    width = jnp.where(has_both, bounds.upper - bounds.lower, 1.0)
    of_logit = jnp.log(width) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
    return jnp.sum(jnp.where(has_both, of_logit, jnp.where(bounds.bounded(), u, 0.0)))


def _objective(density: _Density, laplace: Laplace | None, free: Mapping[str, Array]) -> jax.Array:
    """`free` has the natural values of the free elements of some parameters."""

    def vector(layout: Layout) -> jax.Array:
        entries = jnp.asarray(layout.start)
        for slot in (slot for slot in layout.slots if slot.name in free):
            entries = entries.at[slice(*slot.span)].set(density.elements[slot.name].entries(free[slot.name]))
        return entries

    problem = density.problem
    if laplace is not None:
        return laplace_objective(laplace, vector(problem.layout))
    both = jnp.append(vector(problem.layout), vector(problem.effects))
    return joint_objective(problem, density.gradient, both)


@quick_program
def _needs_guarding(problem: Problem) -> jax.Array:
    """Whether NaN that the model computes and then discards has reached the gradient."""
    slopes, value = natural_gradient(problem, jnp.append(problem.layout.start, problem.effects.start))
    slopes = jnp.where(jnp.append(problem.layout.free, problem.effects.free), slopes, 0.0)
    return jnp.isfinite(value) & ~jnp.isfinite(slopes).all()
