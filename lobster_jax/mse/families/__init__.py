"""The families of harvest rules. A case finds each by its class's `family`.

A rule is an equinox Module whose fields are its settings, with `init` and `step`. It may also have:

- `in_words()`, for the report, which must differ between two rules that behave differently;
- `curve(index)`, to be drawn;
- `advice(RealData)`, the `Arithmetic` that `lobster-jax advise` prints;
- `tuned_setting`, the name of the setting that a case tunes by default, and its range as `tuned_between`;
- `own_lag`, the latest years of data that it leaves out by definition;
- `list_settings`, the names of settings that are one list and make no grid;
- `word_settings`, the names of those that may be given as text.
"""

import importlib
import pkgutil


def families() -> dict[str, type]:
    modules = [importlib.import_module(f"{__name__}.{file.name}") for file in pkgutil.iter_modules(__path__)]
    classes = [item for module in modules for item in vars(module).values() if isinstance(item, type)]
    return {rule.family: rule for rule in classes if hasattr(rule, "family")}
