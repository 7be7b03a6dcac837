"""lobster-jax: fit population models, say how sure the fit is, and test harvest rules against it.

The public interface is the names in `__all__` here and in `lobster_jax.mse`, `lobster_jax.report`
and each package of `lobster_jax.assessments`. Importing it turns on float64 in JAX.
"""

from .core.runtime import configure as _configure

_configure()

from . import mse
from .core.errors import InputError
from .engine.coordinates import Coordinate
from .engine.files import load, save
from .engine.fitting import fit
from .engine.model import Model
from .engine.observation import observe
from .engine.outcome import Outcome, early, penalty
from .engine.parameter import Parameter
from .engine.result import Fit
from .engine.sampling import sample
from .fisheries.limits import smooth_floor
from .mse.evaluation import evaluate

__version__ = "0.1.0"
__all__ = [
    "Coordinate",
    "Fit",
    "InputError",
    "Model",
    "Outcome",
    "Parameter",
    "early",
    "evaluate",
    "fit",
    "load",
    "mse",
    "observe",
    "penalty",
    "sample",
    "save",
    "smooth_floor",
]
