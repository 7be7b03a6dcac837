"""What importing lobster-jax sets in JAX: float64, and options for its compiler."""

import os

import jax
import jax.extend.backend
import jaxlib

# XLA compiles a loop to one CPU kernel only if a pass touches fewer bytes than a threshold, whose default
# leaves a typical yearly recursion to an interpreter. Unrolling doubles the compile time and gains nothing.
_LOOP_OPTIONS = (
    "--xla_backend_extra_options="
    "xla_cpu_small_while_loop_byte_threshold=4000000,xla_cpu_disable_loop_unrolling=1"
)
_KNOWN_RELEASES = [
    # A product handed to YNN keeps its loop from being one kernel.
    "--xla_cpu_experimental_ynn_fusion_type=",
    "--xla_cpu_prefer_vector_width=512",
    "--xla_flags_reset=true",  # What the user puts in XLA_FLAGS later is still read.
]
# By release of jaxlib, which aborts on a flag that it does not know. The older emitters compile sooner.
_FLAGS = {"0.10": ["--xla_cpu_use_fusion_emitters=false", *_KNOWN_RELEASES], "0.12": _KNOWN_RELEASES}


def configure() -> None:
    """Turn on float64, and give the compiler those of our options that the user has not set.

    XLA takes some options only from the environment. They stand there just while it reads them, so that no
    child process inherits them.
    """
    jax.config.update("jax_enable_x64", True)
    original = os.environ.get("XLA_FLAGS")
    theirs = original or ""
    names_a_file = theirs.strip() and not theirs.lstrip().startswith("--")
    if names_a_file:
        return
    ours = [_LOOP_OPTIONS, *_FLAGS.get(jaxlib.__version__.rsplit(".", 1)[0], [])]
    unset = [flag for flag in ours if flag.partition("=")[0] not in theirs]
    os.environ["XLA_FLAGS"] = " ".join([theirs, *unset]).strip()
    try:
        jax.extend.backend.get_compile_options(num_replicas=1, num_partitions=1)
    finally:
        if original is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = original
