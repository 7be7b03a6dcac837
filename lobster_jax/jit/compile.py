"""Machine code for one function and one set of shapes: compiled, stored and loaded again."""

import enum
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpyro
import optax
from jax.experimental import serialize_executable

from ..core.arrays import Array, PyTree
from .disk_cache import disk_cache
from .error_messages import explain_derivative_errors
from .trace import StaticPart, partition, tracing_lock
from .xla_options import compile_with, options_for, process_options_digest

# Read as the package is imported, so that it describes the code that is running.
SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
).hexdigest()
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
)


class Tier(enum.Enum):
    """How hard the compiler works. The tiers' results differ by rounding."""

    QUICK = "quick"  # Compiles in half the time, and runs about four times as slowly.
    OPTIMISED = "optimised"


class Executable(NamedTuple):
    """`run` takes and returns flat lists of arrays."""

    run: jax.stages.Compiled
    returns: StaticPart
    uses_lapack: bool
    batches_lapack: bool


def settings() -> tuple[object, ...]:
    """What in JAX's present state changes a compiled program."""
    return (current_device(), *map(_setting, _SETTINGS))


def _setting(name: str) -> Any:
    return getattr(jax.config, name)


def usable_devices() -> list[jax.Device]:
    """The device that `jax.default_device` chose; or else all the local ones of the default platform."""
    chosen = _setting("jax_default_device")
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def current_device() -> jax.Device:
    return usable_devices()[0]


def prepare(
    function: Callable[..., PyTree], arrays: Sequence[Array], takes: StaticPart, tier: Tier
) -> Callable[[], Executable]:
    """Do the part of the work that needs Python, and return the rest, which any thread may do."""
    device, x64, cache = current_device(), _setting("jax_enable_x64"), disk_cache()
    key = _disk_key(function, arrays, takes, tier)
    stored = cache.read(key) if cache and key else None
    if stored is None:
        return _lower(function, arrays, takes, tier, key)

    def load() -> Executable:
        try:
            return _load(stored, device)
        except Exception:  # Whatever went wrong, compiling again mends it.
            with jax.default_device(device), jax.enable_x64(x64):
                return _lower(function, arrays, takes, tier, key)()

    return load


def _lower(
    function: Callable[..., PyTree], arrays: Sequence[Array], takes: StaticPart, tier: Tier, key: str
) -> Callable[[], Executable]:
    skeletons = []

    def flat(*arrays: Array) -> list[Array]:
        outputs, skeleton = partition(function(*takes.around(list(arrays))))
        skeletons.append(skeleton)
        return outputs

    flat.__name__ = function.__name__
    here = jax.sharding.make_single_device_sharding(current_device())
    shapes = [jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype, sharding=here) for x in arrays]
    with tracing_lock, explain_derivative_errors(), jax.disable_jit(False):
        traced = jax.jit(flat, out_shardings=here).trace(*shapes)
        lowered = traced.lower()
    options = options_for(traced.jaxpr.jaxpr, current_device(), is_quick=tier is Tier.QUICK)

    def compile_and_store() -> Executable:
        compiled = compile_with(lowered, options)
        calls = [line for line in lowered.as_text().splitlines() if "@lapack_" in line]
        batched = [call for call in calls if 'num_batch_dims = "0"' not in call]
        executable = Executable(compiled, skeletons[0], bool(calls), bool(batched))
        if key:
            _store(key, executable)
        return executable

    return compile_and_store


def _disk_key(function: Callable[..., PyTree], arrays: Sequence[Array], takes: StaticPart, tier: Tier) -> str:
    """Empty if the program cannot be kept, as when it holds an object known only by its address."""
    # JAX's own cache, if the user has set one, returns programs that cannot be stored again.
    if disk_cache() is None or _setting("jax_compilation_cache_dir"):
        return ""
    shapes = [(x.shape, str(x.dtype)) for x in arrays]
    text = repr((function.__module__, function.__qualname__, takes, shapes, tier, settings()))
    if " at 0x" in text:
        return ""
    # A program's own options follow from its jaxpr, our source and the user's flags.
    flags = (process_options_digest(), os.environ.get("XLA_FLAGS"))
    context = (_installation(), current_device().device_kind, flags)
    return f"{function.__name__.strip('_')}-{hashlib.sha256(f'{text}{context}'.encode()).hexdigest()[:40]}"


@functools.cache
def _installation() -> str:
    """The code, and the processor: the machines of a cluster may share a cache but not an instruction set."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as facts:
            processor = next(line for line in facts if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        processor = platform.node()
    versions = [library.__version__ for library in (jax, jaxlib, eqx, numpyro, optax)]
    return repr((SOURCE_DIGEST, versions, platform.python_version(), platform.machine(), processor))


def _store(key: str, executable: Executable) -> None:
    try:
        code = serialize_executable.serialize(executable.run)
        content = pickle.dumps(executable._replace(run=code))
    except (ValueError, TypeError, AttributeError, RuntimeError, pickle.PicklingError):
        return
    if cache := disk_cache():
        cache.write(key, content)


def _load(content: bytes, device: jax.Device) -> Executable:
    stored = pickle.loads(content)
    if stored.uses_lapack:
        _link_lapack()
    code, takes, gives = stored.run
    return stored._replace(
        run=serialize_executable.deserialize_and_load(code, takes, gives, device.client, [device])
    )


@functools.cache
def _link_lapack() -> None:
    """jaxlib finds LAPACK when it first lowers a call to it, and a loaded program skips that step."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
