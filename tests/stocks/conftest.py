"""One fit of each kind, shared by all the tests of this folder."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pytest
from stocks.made_up import CATCH, INDICES, awkward_sam_stock

import lobster_jax as lj
from lobster_jax.assessments import asap, catch_at_length, production, sam, spatial


class Fitted(NamedTuple):
    fit: lj.Fit
    data: object
    operating_model: Callable  # It takes the settings alone, and runs for six years.
    index: str


def bundled(name, scenario, kind, index, **options):
    case = lj.Case(name, scenario=scenario)
    fit = case.fit()
    return Fitted(fit, case.data, partial(kind.operating_model, fit, case.data, draws=100, **options), index)


@pytest.fixture(scope="session")
def production_stock():
    data = production.Data(range(2000, 2012), CATCH, INDICES)
    fit = lj.fit(production.model(data), data)
    return Fitted(fit, data, partial(production.operating_model, fit, data, years=6), "cpue")


@pytest.fixture(scope="session")
def catch_at_length_stock():
    return bundled("redfish", "12a", catch_at_length, "survey", years=6)


@pytest.fixture(scope="session")
def spatial_stock():
    return bundled("south-coast", None, spatial, "A1W", last_year=2017)


@pytest.fixture(scope="session")
def asap_stock():
    return bundled("two-fleets", None, asap, "survey", years=6)


@pytest.fixture(scope="session")
def size_structured_stock():
    case = lj.Case("size-lobster")
    fit = case.fit()
    return Fitted(fit, case.data, partial(case.operating_model, fit, draws=100, years=6), "cpue")


@pytest.fixture(scope="session")
def sam_stock():
    data = awkward_sam_stock()
    fit, points = lj.fit(sam.model(data), data), sam.ReferencePoints(0.3, 500, 300)
    return Fitted(fit, data, partial(sam.operating_model, fit, data, points=points, years=6), "weighted")
