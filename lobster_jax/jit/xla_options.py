"""Options for XLA, the compiler. All but those for loops are given to our own programs alone."""

import hashlib
import math
import os

import jax
import jax.extend.backend
import jaxlib
from jax.extend import core

from .digest import shape_of

Options = dict[str, str | bool]

# XLA compiles a loop to one CPU kernel only if a pass touches fewer bytes than a threshold, whose default
# leaves a typical yearly recursion to an interpreter. Unrolling doubles the compile time and gains nothing.
_LOOP_FLAG = "--xla_backend_extra_options"
_LOOP_OPTIONS = "xla_cpu_small_while_loop_byte_threshold=4000000,xla_cpu_disable_loop_unrolling=1"
# One thread for each quick compilation, since the other cores have the fit's other programs and its search.
_QUICK: Options = {"xla_backend_optimization_level": "0", "xla_cpu_parallel_codegen_split_count": "1"}
_RELEASE = ".".join(jaxlib.__version__.split(".")[:2])
_IS_KNOWN_RELEASE = _RELEASE in ("0.10", "0.11", "0.12")
MIN_LIBRARY_SIDE, MIN_LIBRARY_PRODUCT = 16, 200_000  # A matrix product this large is best left to a library.


def configure_jax() -> None:
    """Turn on float64, and set the options for loops unless the user has set that flag.

    XLA takes those options only from the environment, when it first compiles. They stand there just while it
    reads them, so that no child process inherits them.
    """
    jax.config.update("jax_enable_x64", True)
    original = os.environ.get("XLA_FLAGS")
    theirs = (original or "").strip()
    names_a_file = theirs and not theirs.startswith("--")
    if names_a_file or _LOOP_FLAG in theirs:
        return
    # With this flag, XLA still reads what the user puts in XLA_FLAGS later. It aborts on an unknown flag.
    rereading = "--xla_flags_reset=true" if _IS_KNOWN_RELEASE else ""
    os.environ["XLA_FLAGS"] = f"{theirs} {_LOOP_FLAG}={_LOOP_OPTIONS} {rereading}".strip()
    try:
        process_options_digest()
    finally:
        if original is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = original


def process_options_digest() -> str:
    """Of the options that XLA really has for the whole process, whoever set them and whenever."""
    options = jax.extend.backend.get_compile_options(num_replicas=1, num_partitions=1)
    return hashlib.sha256(options.SerializeAsString()).hexdigest()


def options_for(jaxpr: core.Jaxpr, device: jax.Device, is_quick: bool) -> Options:
    """The options for one program. Any that the user has put in XLA_FLAGS are left as the user set them."""
    options = dict(_QUICK) if is_quick else {}
    if device.platform == "cpu":
        options["xla_cpu_prefer_vector_width"] = "512"
        if _RELEASE == "0.10":
            options["xla_cpu_use_fusion_emitters"] = False  # The older emitters compile sooner.
        if not _has_large_product(jaxpr):
            # Work that is handed to the YNN library keeps its loop from being one kernel.
            options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def compile_with(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """The options only give speed, so any that this release of XLA refuses is left out."""
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        accepted = {name: value for name, value in options.items() if name not in str(error)}
        if accepted == options:
            raise
    return compile_with(lowered, accepted)


def _has_large_product(jaxpr: core.Jaxpr) -> bool:
    """Whether it multiplies two matrices, and not a matrix and a vector, of some size."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            summed, batched = equation.params["dimension_numbers"]
            shapes = [shape_of(atom) for atom in equation.invars]
            sides = [math.prod(shapes[0][axis] for axis in summed[0])] + [
                math.prod(size for axis, size in enumerate(shape) if axis not in (*summed[i], *batched[i]))
                for i, shape in enumerate(shapes)
            ]
            if min(sides) >= MIN_LIBRARY_SIDE and math.prod(sides) >= MIN_LIBRARY_PRODUCT:
                return True
        if any(map(_has_large_product, core.jaxprs_in_params(equation.params))):
            return True
    return False
