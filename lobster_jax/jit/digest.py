"""The digest of a jaxpr: a hash of what it computes, by which compiled programs are found again."""

import functools
import hashlib
import inspect
import math
import os
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.extend import core

from ..core.arrays import Array, PyTree

MAX_DERIVATIVES = 3  # The gradient of the Laplace approximation takes three.
TYPICAL_PASSES = 10  # Of a loop whose length is not known.

# Parameters of primitives that hold functions, whose effect shows in the other parameters or in derivatives.
_DESCRIBED_ELSEWHERE = {
    "jvp_jaxpr_fun",
    "fwd_jaxpr_thunk",
    "bwd",
    "out_trees",
    "policy",
    "impl",
    "computation",
    "flatten",
}
# Where the libraries keep mathematical functions, whose derivative rules call no code of a user's.
_MATHEMATICAL_CODE = tuple(
    os.path.join(os.path.dirname(package), *steps)
    for package, *steps in (
        *((jax.__file__, "_src", folder, "") for folder in ("numpy", "nn")),
        (jax.__file__, "_src", "scipy", "special.py"),
        (jax.__file__, "_src", "lax", "other.py"),
        (numpyro.__file__, ""),
        (os.path.dirname(__file__), "core", ""),
        (__file__, ""),
    )
)
_SOLVER_LIBRARIES = ("builtins", "equinox", "lineax", "optimistix", "diffrax", "jax")


Atom = core.Var | core.Literal


class Summary(NamedTuple):
    """The hash, operation count and estimated cost of a jaxpr.

    Attributes:
        digest: The same in every process for the same computation.
        identities: Stand for the Python objects in it that the digest cannot describe, such as callbacks.
            They have a meaning in this process alone.
        operations: How many it has, which sets the time to compile it.
        work: Roughly how many numbers it computes, which sets the time to run it.
    """

    digest: str
    identities: tuple[Hashable, ...]
    operations: int
    work: int

    @property
    def opaque(self) -> bool:
        """Whether the digest fails to tell all that it does."""
        return bool(self.identities)


class Graph:
    """A jaxpr with no constants. Graphs that compute the same thing are equal, and share compiled code."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.summary = _summarise(jaxpr, MAX_DERIVATIVES)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self.summary == other.summary

    def __hash__(self) -> int:
        return hash(self.summary.digest)

    def __repr__(self) -> str:
        """An opaque graph shows its address, which keeps its programs out of the disk cache."""
        return object.__repr__(self) if self.summary.opaque else f"Graph({self.summary.digest})"


def shape_of(atom: Atom) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def dtype_of(atom: Atom) -> np.dtype:
    return getattr(atom.aval, "dtype", np.dtype(object))


def alone(equation: core.JaxprEqn) -> core.Jaxpr:
    """A jaxpr that takes the equation's inputs, and returns its results."""
    takes = [core.Var(atom.aval) for atom in equation.invars]
    gives = [core.Var(atom.aval) for atom in equation.outvars]
    source = core.DebugInfo("equation", equation.primitive.name, None, None)
    return core.Jaxpr(
        [], takes, gives, [equation.replace(invars=[*takes], outvars=gives)], equation.effects, source
    )


def array_digest(value: Array) -> str:
    if isinstance(value, jax.core.Tracer):  # Left in a jaxpr by lineax, which passes its value as an input.
        return _type(value.aval)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def snapshot(value: PyTree) -> PyTree:
    """A NumPy constant is a view of the user's array, which may be edited later."""
    return np.array(value) if isinstance(value, np.ndarray) else value


_summaries: weakref.WeakKeyDictionary[core.Jaxpr, dict[int, Summary]] = weakref.WeakKeyDictionary()


def _summarise(jaxpr: core.Jaxpr, derivatives: int) -> Summary:
    """`derivatives` is how many of a hand-written rule's to take into account."""
    known = _summaries.setdefault(jaxpr, {})
    if derivatives not in known:
        known[derivatives] = _Reader(derivatives).read(jaxpr)
    return known[derivatives]


class _Reader:
    """Reads one jaxpr, and replaces the NumPy constants inside it with copies."""

    def __init__(self, derivatives: int) -> None:
        self.derivatives = derivatives
        self.numbers: dict[core.Var, int] = {}
        self.identities: list[Hashable] = []
        self.operations, self.work = 0, 0

    def read(self, jaxpr: core.Jaxpr) -> Summary:
        lines = [self.declare([*jaxpr.constvars, *jaxpr.invars])]
        lines += [self.equation(equation) for equation in jaxpr.eqns]
        lines.append(self.refer(jaxpr.outvars))
        digest = hashlib.sha256("\n".join(lines).encode()).hexdigest()[:32]
        return Summary(digest, tuple(self.identities), self.operations, self.work)

    def declare(self, variables: Sequence[core.Var]) -> str:
        for variable in variables:
            self.numbers[variable] = len(self.numbers)
        return " ".join([_type(variable.aval) for variable in variables])

    def refer(self, atoms: Sequence[Atom]) -> str:
        words = []
        for atom in atoms:
            if isinstance(atom, core.Literal):
                if isinstance(atom.val, np.ndarray) and not getattr(atom.aval, "weak_type", False):
                    atom.val = snapshot(atom.val)
                words.append(f"{np.asarray(atom.val).tobytes().hex()}:{_type(atom.aval)}")
            else:
                words.append(str(self.numbers[atom]))
        return " ".join(words)

    def equation(self, equation: core.JaxprEqn) -> str:
        name, parameters = equation.primitive.name, equation.params
        inner = parameters.get("jaxpr")
        if isinstance(inner, core.ClosedJaxpr) and inner.consts:
            parameters["jaxpr"] = core.ClosedJaxpr(inner.jaxpr, [snapshot(x) for x in inner.consts])

        passes = parameters["length"] if name == "scan" else TYPICAL_PASSES if name == "while" else 1
        work_before = self.work
        words = [name, self.refer(equation.invars), self.declare(equation.outvars)]
        for key in sorted(parameters.keys() - _DESCRIBED_ELSEWHERE):
            words.append(f"{key}={self.parameter(parameters[key])}")
        if self.work == work_before:
            self.operations += 1
            self.work += _work(equation)
        else:
            self.work += (passes - 1) * (self.work - work_before)

        if name in ("custom_jvp_call", "custom_vjp_call") and self.derivatives:
            words.append(_library_rule(equation) or self.rule(equation, _differentiable_inputs(equation)))
        return " ".join(words)

    def parameter(self, value: object) -> str:
        if value is None or isinstance(value, int | float | str):
            return repr(value)
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            summary = _summarise(
                value.jaxpr if isinstance(value, core.ClosedJaxpr) else value, self.derivatives
            )
            self.identities += summary.identities
            self.operations += summary.operations
            self.work += summary.work
            return " ".join([summary.digest, *map(array_digest, getattr(value, "consts", ()))])
        if isinstance(value, tuple | list):
            return f"({','.join([self.parameter(part) for part in value])})"
        if isinstance(value, np.ndarray | jax.Array):
            return array_digest(value)
        text, is_code = repr(value), callable(value) and not isinstance(value, type | jax.sharding.Mesh)
        if " at 0x" in text or is_code or _has_users_classes(value):
            self.identities.append(_identity(value))
            return "?"
        return text

    def rule(self, equation: core.JaxprEqn, varying: Sequence[int]) -> str:
        """A hand-written derivative is not in the jaxpr, so trace what it does when these inputs vary."""
        inputs = [atom.aval for atom in equation.invars]
        try:
            derivative = jax.make_jaxpr(_differentiated(equation, varying))(*inputs)
        except Exception:  # The user sees the error if this derivative is ever needed.
            if self.derivatives < MAX_DERIVATIVES:
                return "?"
            if half := len(varying) // 2:  # A rule may refuse some of its inputs, as diffrax's do.
                return f"({self.rule(equation, varying[:half])}, {self.rule(equation, varying[half:])})"
            return self.forward_rule(equation, varying)
        return self.derivative(derivative)

    def forward_rule(self, equation: core.JaxprEqn, varying: Sequence[int]) -> str:
        """A rule that has no reverse mode may still have a forward one."""
        try:
            function = _differentiated(equation, varying, is_reverse=False)
            return self.derivative(jax.make_jaxpr(function)(*[atom.aval for atom in equation.invars]))
        except Exception:
            return "?"

    def derivative(self, derivative: core.ClosedJaxpr) -> str:
        summary = _summarise(derivative.jaxpr, self.derivatives - 1)
        self.identities += summary.identities
        return " ".join([summary.digest, *map(array_digest, derivative.consts)])


@functools.lru_cache(4096)
def _type(abstract: object) -> str:
    return repr(abstract)


def _work(equation: core.JaxprEqn) -> int:
    atoms = (*equation.outvars, *equation.invars[:1])
    return max((math.prod(shape_of(atom)) for atom in atoms), default=1)


def _identity(value: object) -> Hashable:
    """What two primitives' parameters must share, for one compiled program to serve both."""
    if type(value) is object:  # A marker, which holds no code.
        return value
    callback = getattr(value, "callback_func", None)
    if getattr(callback, "__module__", "") == "equinox._errors":
        # `eqx.error_if` makes a new function in every trace, which only raises one of its messages.
        return repr(inspect.getclosurevars(callback).nonlocals.get("msgs", object()))  # type: ignore[arg-type]
    # A callback runs as the program does, so it sees any edit. Other code may be traced into the program.
    return object() if callback is None else _Same(callback)


class _Same:
    """Equal to another only if both hold the very same object."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.held is self.held

    def __hash__(self) -> int:
        return id(self.held)


def _has_users_classes(value: object) -> bool:
    """A solver's primitive may hold the structure of a pytree, and call the methods of its classes later."""
    if not isinstance(value, jax.tree_util.PyTreeDef) or (node := value.node_data()) is None:
        return False
    is_known = node[0].__module__.partition(".")[0] in _SOLVER_LIBRARIES
    return not is_known or any(map(_has_users_classes, value.children()))


def _library_rule(equation: core.JaxprEqn) -> str:
    """The name of the derivative rule, if it and its function are a library's own mathematics."""
    if equation.primitive.name != "custom_jvp_call":
        return ""
    function, rule = equation.params["call_jaxpr"].jaxpr, equation.params["jvp_jaxpr_fun"]
    (_, _, its_place), (name, _, place) = (
        part.debug_info.func_src_info.partition(" at ") for part in (function, rule)
    )
    return name if its_place.startswith(_MATHEMATICAL_CODE) and place.startswith(_MATHEMATICAL_CODE) else ""


def _differentiable_inputs(equation: core.JaxprEqn) -> list[int]:
    closed_over, inputs = equation.params.get("num_consts", 0), equation.invars
    return [i for i in range(closed_over, len(inputs)) if jnp.issubdtype(dtype_of(inputs[i]), jnp.inexact)]


def _differentiated(
    equation: core.JaxprEqn, varying: Sequence[int], is_reverse: bool = True
) -> Callable[..., object]:
    """A function of the equation's inputs that differentiates it by those at the `varying` places."""
    jaxpr = alone(equation)

    def differentiated(*inputs: jax.Array) -> object:
        def call(*values: jax.Array) -> list[jax.Array]:
            changed = dict(zip(varying, values, strict=True))
            outputs = jax.core.eval_jaxpr(jaxpr, [], *[changed.get(i, x) for i, x in enumerate(inputs)])
            return [x for x in outputs if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]

        values = [inputs[i] for i in varying]
        if not is_reverse:
            return jax.jvp(call, values, values)
        outputs, pull_back = jax.vjp(call, *values)
        return outputs, pull_back(outputs)

    return differentiated
