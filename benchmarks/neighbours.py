"""JAX code that has nothing to do with lobster-jax, timed with and without our import."""

import json
import sys

from harness import finish, new_process, ratio, timed


def loops():
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def repeated(step, shape, length):
        run = jax.jit(lambda w: jax.lax.scan(lambda h, _: (step(h, w), None), w, length=length)[0])
        first = jnp.full(shape, 1 / shape[0], "float32")
        return timed(lambda: run(first).block_until_ready(), 8)[1:].tolist()

    return {
        "a scan of small matrix products": repeated(lambda h, w: jnp.tanh(h @ w), (24, 24), 10_000),
        "a scan of middling ones": repeated(lambda h, w: jnp.tanh(h @ w), (128, 128), 1000),
        "a scan of large ones": repeated(lambda h, w: jnp.tanh(h @ w), (512, 512), 30),
        "a recursion on a short vector": repeated(lambda h, w: jnp.sin(h) + w * h.sum(), (50,), 100_000),
        "a stencil on a grid": repeated(lambda h, w: jnp.tanh(jnp.roll(h, 1, 0) + w), (300, 300), 500),
    }


if __name__ == "__main__":
    if sys.argv[1:]:
        if sys.argv[1] == "beside":
            import lobster_jax  # noqa: F401
        print(json.dumps(loops()))
    else:
        alone, beside = (json.loads(new_process(__file__, way)) for way in ("alone", "beside"))
        for work in alone:
            ratio(f"{work}, after the import against without it", beside[work], alone[work], floor=0.5)
        finish()
