"""A traced computation, known by what it computes and not by where it came from."""

import functools
import hashlib
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..core.arrays import Array, PyTree
from . import freshness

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
}


Atom = core.Var | core.Literal


class Summary(NamedTuple):
    """What is learnt from reading a jaxpr.

    Attributes:
        digest: The same in every process for the same computation.
        opaque: It calls back into Python, so the digest does not tell all that it does.
        operations: How many it has, which sets the time to compile it.
        work: Roughly how many numbers it computes, which sets the time to run it.
    """

    digest: str
    opaque: bool
    operations: int
    work: int


class Graph:
    """A jaxpr with no constants. Graphs that compute the same thing are equal, and share compiled code."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.summary = _summarise(jaxpr, MAX_DERIVATIVES)

    def __eq__(self, other: object) -> bool:
        if self.summary.opaque:
            return self is other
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
        self.opaque, self.operations, self.work = False, 0, 0

    def read(self, jaxpr: core.Jaxpr) -> Summary:
        lines = [self.declare([*jaxpr.constvars, *jaxpr.invars])]
        lines += [self.equation(equation) for equation in jaxpr.eqns]
        lines.append(self.refer(jaxpr.outvars))
        digest = hashlib.sha256("\n".join(lines).encode()).hexdigest()[:32]
        return Summary(digest, self.opaque, self.operations, self.work)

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

        if not name.startswith("scatter"):  # Whose inner jaxpr is only an operator.
            for jaxpr in core.jaxprs_in_params(parameters):
                freshness.inspect(equation, jaxpr)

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

        if self.derivatives and _has_users_rule(equation):
            words.append(self.rule(equation))
        return " ".join(words)

    def parameter(self, value: object) -> str:
        if value is None or isinstance(value, int | float | str):
            return repr(value)
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            summary = _summarise(
                value.jaxpr if isinstance(value, core.ClosedJaxpr) else value, self.derivatives
            )
            self.opaque |= summary.opaque
            self.operations += summary.operations
            self.work += summary.work
            return " ".join([summary.digest, *map(array_digest, getattr(value, "consts", ()))])
        if isinstance(value, tuple | list):
            return f"({','.join([self.parameter(part) for part in value])})"
        if isinstance(value, np.ndarray | jax.Array):
            return array_digest(value)
        text = repr(value)
        if " at 0x" in text or (callable(value) and not isinstance(value, type | jax.sharding.Mesh)):
            self.opaque = True
            return "?"
        return text

    def rule(self, equation: core.JaxprEqn) -> str:
        """A hand-written derivative is not in the jaxpr, so trace what it does."""
        inputs = [atom.aval for atom in equation.invars]
        try:
            derivative = jax.make_jaxpr(_differentiated(equation))(*inputs)
        except Exception:  # The user sees the error if this derivative is ever needed.
            self.opaque = True
            return "?"
        summary = _summarise(derivative.jaxpr, self.derivatives - 1)
        self.opaque |= summary.opaque
        return " ".join([summary.digest, *map(array_digest, derivative.consts)])


@functools.lru_cache(4096)
def _type(abstract: object) -> str:
    return repr(abstract)


def _work(equation: core.JaxprEqn) -> int:
    atoms = (*equation.outvars, *equation.invars[:1])
    return max((math.prod(shape_of(atom)) for atom in atoms), default=1)


def _has_users_rule(equation: core.JaxprEqn) -> bool:
    """The libraries' own rules are known by the libraries' versions."""
    if equation.primitive.name == "custom_vjp_call":
        return True
    if equation.primitive.name != "custom_jvp_call":
        return False
    source = equation.params["jvp_jaxpr_fun"].debug_info.func_src_info
    wraps_others = "custom_derivatives" in source  # As `defjvps` does.
    return wraps_others or not freshness.is_library_code(source)


def _differentiated(equation: core.JaxprEqn) -> Callable[..., object]:
    """A function of the equation's inputs that pulls back through it."""
    jaxpr = alone(equation)
    closed_over = equation.params.get("num_consts", 0)

    def varies(position: int, value: jax.Array) -> bool:
        return position >= closed_over and jnp.issubdtype(value.dtype, jnp.inexact)

    def differentiated(*inputs: jax.Array) -> object:
        def call(varying: Iterator[jax.Array]) -> list[jax.Array]:
            values = [next(varying) if varies(i, x) else x for i, x in enumerate(inputs)]
            outputs = jax.core.eval_jaxpr(jaxpr, [], *values)
            return [x for x in outputs if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]

        varying = [x for i, x in enumerate(inputs) if varies(i, x)]
        outputs, pull_back = jax.vjp(lambda *varying: call(iter(varying)), *varying)
        return outputs, pull_back(outputs)

    return differentiated
