"""lobster-jax: fit population models, say how sure the fit is, and test harvest rules against it.

The public interface is the names in `__all__` here and in `lobster_jax.admb`, `lobster_jax.mse`,
`lobster_jax.report` and each package of `lobster_jax.assessments`. Importing it turns on float64 in JAX.
"""

from .core.garbage_collection import paused as _collection_paused

with _collection_paused():
    from .jit.xla_options import configure_jax as _configure_jax

    _configure_jax()  # float64 must be on before any array is made.

    from . import admb, mse
    from .core.cdf import beta_cdf, gamma_cdf
    from .core.errors import InputError
    from .diagnostics import Diagnostics, check_posterior, compare_loo
    from .engine.distributions.gaussian import AR1, IID, RandomWalk, Separable, SeparableAR1, Unstructured
    from .engine.distributions.sparse_precision import GaussianField, SparsePrecision
    from .engine.distributions.spde import Matern, Mesh
    from .engine.distributions.zero_heavy import HurdleGamma, HurdleLogNormal, NegativeBinomial, Tweedie
    from .engine.fitting.fit import fit
    from .engine.fitting.log_density import log_density
    from .engine.fitting.objective_at import joint_precision, objective
    from .engine.fitting.simulate import simulate
    from .engine.laplace.check import check_laplace
    from .engine.laplace.one_step import one_step_residuals
    from .engine.model.model import Model
    from .engine.model.parameter import Parameter
    from .engine.model.terms import Outcome, early, observe, penalty, process
    from .engine.results.fit import Fit
    from .engine.sampling.coordinates import Coordinate
    from .engine.sampling.sample import sample
    from .engine.save_load import load, save
    from .fisheries.compositions import DirichletMultinomial, LogisticNormal, Multinomial
    from .fisheries.limits import smooth_floor
    from .freezing import freeze
    from .io.compositions import read_compositions
    from .io.tables import read_table
    from .mse.evaluation import evaluate
    from .mse.search import optimise
    from .mse.tuning import tune
    from .workflow.advise import advise
    from .workflow.case import Case

__version__ = "0.1.0"
__all__ = [
    "AR1",
    "IID",
    "Case",
    "Coordinate",
    "Diagnostics",
    "DirichletMultinomial",
    "Fit",
    "GaussianField",
    "HurdleGamma",
    "HurdleLogNormal",
    "InputError",
    "LogisticNormal",
    "Matern",
    "Mesh",
    "Model",
    "Multinomial",
    "NegativeBinomial",
    "Outcome",
    "Parameter",
    "RandomWalk",
    "Separable",
    "SeparableAR1",
    "SparsePrecision",
    "Tweedie",
    "Unstructured",
    "admb",
    "advise",
    "beta_cdf",
    "check_laplace",
    "check_posterior",
    "compare_loo",
    "early",
    "evaluate",
    "fit",
    "freeze",
    "gamma_cdf",
    "joint_precision",
    "load",
    "log_density",
    "mse",
    "objective",
    "observe",
    "one_step_residuals",
    "optimise",
    "penalty",
    "process",
    "read_compositions",
    "read_table",
    "sample",
    "save",
    "simulate",
    "smooth_floor",
    "tune",
]
