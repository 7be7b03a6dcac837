"""The model and its priors, in words and beside the posterior."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from ...core.formatting import value_range
from ...core.storage import escaped
from ...engine.fitting.fit import Z_95
from ...engine.model.parameter import Parameter
from ...figures.document import Item, Section
from ...figures.posteriors import Belief, plot_beliefs
from ...fisheries.priors import InverseGammaVariance, LogNormalShape, Tapered
from ...stocks.description import assumptions
from ...stocks.operating_model import StockModel
from .findings import Findings

MAX_ELEMENTS = 6  # Of a vector, for each to have its own panel.
SETTING = "Setting"  # The heading of rows that are named as in case.toml.


def model_section(found: Findings) -> Section:
    run, section = found.run, Section("The model")
    sentences = list(run.assessment.report.description)
    if found.is_projected:
        with run.conditioning():
            if projection := run.projection.description(run.estimates(), run.case.operating_settings):
                sentences.append(f"Projections. {projection}")
    section.items += [(text, None) for text in (*sentences, *run.case.notices)]
    section.items += _operating_model(found) if found.is_projected else []
    if found.is_adopted:
        return section

    fitted, sampled = run.assessment.model.parameters, run.sampled_model().parameters
    penalised = run.assessment.report.penalised
    names = found.applying([name for name, parameter in fitted.items() if not parameter.random])
    table = pd.DataFrame(
        {"Assumption": [in_words(fitted[name], name in penalised) for name in names]},
        [found.words[n] for n in names],
    )
    if found.posterior is not None:
        later = [
            "held at the fit" if name in run.sampling.fix else in_words(sampled[name], name in penalised)
            for name in names
        ]
        if later != list(table["Assumption"]):
            table = table.set_axis(["In the fit"], axis=1).assign(**{"In the posterior": later})
    section.items.append(("What is assumed of each parameter.", table))
    return section


def _operating_model(found: Findings) -> list[Item]:
    """What the rules were tested on; or with no rules, what the constant catches were."""
    run = found.run
    truth = run.operating_model(run.case.operating_settings) if run.settings.mse else run.outlook_model()
    if not isinstance(truth, StockModel):
        return []
    table = pd.Series(assumptions(truth), name="Assumption").rename_axis(SETTING).to_frame()
    return [("What is assumed of the future. Change any of these under [mse.operating_model].", table)]


def in_words(parameter: Parameter, is_penalised: bool) -> str:
    if np.all(parameter.held()):
        return f"fixed at {value_range(parameter.init)}"
    limits = [
        _bound_in_words(side, np.asarray(end)[np.isfinite(end)])
        for side, end in zip(("lower", "upper"), parameter.limits(), strict=True)
        if np.isfinite(end).any()
    ]
    if parameter.prior is None:
        text = f"estimated, with {'a penalty' if is_penalised else 'no prior'}"
        return f"{text}; it has {' and '.join(limits)}" if limits else text
    text = _prior_in_words(parameter.prior)
    return f"{text}; cut off by {' and '.join(limits)}" if _is_cut(parameter) else text


def _bound_in_words(side: str, values: np.ndarray) -> str:
    text = value_range(values)
    if " to " in text:
        return f"{side} bounds from {text}"
    return f"{'an' if side == 'upper' else 'a'} {side} bound of {text}"


def _is_cut(parameter: Parameter) -> bool:
    """Whether its bounds leave out values that a prior of its family could take."""
    whole = replace(parameter, lower=None, upper=None, prior=_untruncated(parameter.prior))
    return any(np.any(own != widest) for own, widest in zip(parameter.limits(), whole.limits(), strict=True))


def _untruncated(prior: dist.Distribution | None) -> dist.Distribution | None:
    truncated = dist.LeftTruncatedDistribution | dist.RightTruncatedDistribution
    return prior.base_dist if isinstance(prior, truncated | dist.TwoSidedTruncatedDistribution) else prior


def _prior_in_words(prior: dist.Distribution) -> str:
    if isinstance(prior, dist.LogNormal):
        low, median, high = (
            value_range(np.exp(np.asarray(prior.loc) + z * np.asarray(prior.scale))) for z in (-Z_95, 0, Z_95)
        )
        return f"lognormal prior with median {median}; 95% from {low} to {high}"
    if isinstance(normal := _untruncated(prior), dist.Normal):
        return f"normal prior with mean {value_range(normal.loc)} and SD {value_range(normal.scale)}"
    if isinstance(prior, InverseGammaVariance | LogNormalShape):
        return prior.in_words()
    if isinstance(prior, Tapered):
        return f"flat prior that fades out around {value_range(prior.edge)}"
    if isinstance(prior, dist.Uniform):
        return f"uniform prior from {value_range(prior.low)} to {value_range(prior.high)}"
    return f"{type(prior).__name__} prior"


def priors_and_posteriors(found: Findings) -> list[Item]:
    """Each parameter that has a prior, and then the other headline quantities."""
    assert found.posterior is not None
    draws, parameters = found.posterior["posterior"], found.run.sampled_model().parameters
    with_priors = [
        name
        for name, parameter in parameters.items()
        if parameter.prior is not None
        and not parameter.prior.event_shape
        and np.size(parameter.init) <= MAX_ELEMENTS
    ]
    beliefs = []
    for name in dict.fromkeys([*with_priors, *found.scalars()]):
        shape, values = np.shape(found.fit.estimates[name]), draws[escaped(name)].values
        for place, element in enumerate(found.fit.labels.elements(name, shape)):
            own = values.reshape(values.shape[0] * values.shape[1], -1)[:, place]
            if np.isfinite(own).all() and np.ptp(own) > 0:
                prior = _density(parameters[name], place) if name in with_priors else None
                beliefs.append(Belief(found.words[element], own, prior))
    caption = "Priors beside posteriors. Where the two are alike, the data say little."
    return [(caption if with_priors else "The posteriors.", plot_beliefs(beliefs))] if beliefs else []


def _density(parameter: Parameter, place: int) -> Callable[[np.ndarray], np.ndarray]:
    """Of one element, and zero outside its bounds."""
    shape, prior = np.shape(parameter.init), parameter.prior
    assert prior is not None
    lower, upper = (np.broadcast_to(end, shape).flat[place] for end in parameter.limits())

    def density(values: np.ndarray) -> np.ndarray:
        inside = np.clip(values, lower, upper)
        spread = np.broadcast_to(inside.reshape(-1, *[1] * len(shape)), (len(values), *shape))
        log_density = np.asarray(jax.jit(prior.log_prob)(spread)).reshape(len(values), -1)[:, place]
        return np.where(inside == values, np.exp(log_density), 0.0)

    return density
