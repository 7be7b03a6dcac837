"""What a user says about one parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from ..core.errors import InputError, require_known
from ..core.formatting import number
from .bounds import Bounds

Changes: TypeAlias = Mapping[str, Any]  # New values for some of a `Parameter`'s fields.


@dataclass(frozen=True, eq=False)
class Parameter:
    """A scalar or array that the model function receives on its natural scale.

    Args:
        init: The starting value, which also sets the shape.
        lower, upper: Bounds, each a number or an array. A prior's support bounds it too.
        prior: A numpyro distribution on the natural scale.
        fixed: Hold it at `init`: true, or a mask of the elements to hold.
        phase: The phase of the fit from which it is estimated, or integrated out if it is random. Unless
            it is, each element may have its own.
        share: A label for each element; equal labels are one parameter, started at their mean.
            An element labelled NaN or None is held at its start, like TMB's NA.
        sum_to_zero: Make the last axis sum to zero exactly, in fitting and in sampling.
        random: Integrate it out by the Laplace approximation, on the log or logit scale if it is bounded.
        dims: A name for each axis, looked up in the model's `coords` for labels.
    """

    init: Any
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    prior: dist.Distribution | None = None
    fixed: ArrayLike = False
    phase: ArrayLike = 1
    share: ArrayLike | None = None
    sum_to_zero: bool = False
    random: bool = False
    dims: str | Sequence[str] | None = None

    def changed(self, name: str, changes: Changes) -> "Parameter":
        """A built-in model's default with a user's changes. A default start moves inside new bounds.

        Args:
            name: The parameter's, for messages.
        """
        require_known(changes, [field.name for field in fields(self)], "field of a Parameter")
        changed, shape = replace(self, **changes), np.shape(self.init)
        try:
            start = changed.init if "init" in changes else changed.nearest_allowed(self.init)
            return replace(changed, init=np.broadcast_to(np.asarray(start, float), shape))
        except ValueError:
            raise InputError(
                f"Parameter '{name}' has {np.size(self.init)} elements. Give one value, or one an element."
            ) from None

    def described(self) -> dict[str, Any]:
        """A row of a table. Elements that differ are shown as a range."""

        def span(values: ArrayLike) -> str:
            return " to ".join(dict.fromkeys(number(float(end(values))) for end in (np.min, np.max)))

        kind = "fixed" if np.all(self.held()) else "random" if self.random else "estimated"
        notes = {
            "partly fixed": kind != "fixed" and np.any(self.held()),
            "sums to zero": self.sum_to_zero,
            "shared": self.share is not None,
        }
        return {
            "shape": " x ".join(map(str, np.shape(self.init))),
            **dict(zip(("start", "lower", "upper"), map(span, (self.init, *self.limits())), strict=True)),
            "prior": "" if self.prior is None else type(self.prior).__name__,
            "phase": span(self.phase),
            "treated as": ", ".join([kind, *(note for note, true in notes.items() if true)]),
        }

    def held(self) -> np.ndarray:
        """Which elements keep their starting values: the fixed ones, and those with no label to share."""
        labels = np.asarray(0 if self.share is None else self.share, object)
        unlabelled = np.vectorize(lambda label: label is None or label != label, otypes=[bool])(labels)
        return np.asarray(self.fixed, bool) | unlabelled

    def nearest_allowed(self, guess: ArrayLike) -> np.ndarray:
        """`guess`, moved to the nearest value that the bounds and the prior allow."""
        return np.clip(guess, *self.limits())

    def limits(self) -> Bounds:
        """The bounds, or the prior's support where that is tighter."""
        support = getattr(self.prior, "support", None)
        support = getattr(support, "base_constraint", support)
        return Bounds(
            np.maximum(
                -np.inf if self.lower is None else self.lower, getattr(support, "lower_bound", -np.inf)
            ),
            np.minimum(np.inf if self.upper is None else self.upper, getattr(support, "upper_bound", np.inf)),
        )
