"""Our counterpart of `jax.jit`: tracing a user's code, and compiling, caching and running the result."""
