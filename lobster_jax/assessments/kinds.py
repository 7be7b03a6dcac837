"""The kinds of model that a case can name. Each is a folder here, and one line below."""

import importlib

from ..cases.assessment import Assessment, Kind
from ..cases.case import CaseFile, located
from ..core.errors import require_known
from ..mse.families import families
from .production.refitting import RefitRule

# `model.kind`, and the folder whose kind.py has its `Kind` as KIND.
KINDS = {
    "production": "production",
    "catch-at-length": "catch_at_length",
    "spatial": "spatial",
    "ss3": "ss3",  # Before the kinds that read a whole file to see if it is theirs, since its own are large.
    "sam": "sam",
    "asap": "asap",
    "life-history": "life_history",
    "size-structured": "size_structured",
    "python": "python",
}


def kind_called(name: str) -> Kind:
    require_known([name], KINDS, "model.kind")
    return importlib.import_module(f".{KINDS[name]}.kind", __package__).KIND


def kind_of(case: CaseFile) -> Kind:
    with located(case.path):
        return kind_called(str(case.settings.model.get("kind", "")))


def assess(case: CaseFile) -> Assessment:
    with located(case.path):
        return kind_of(case).assess(case)


def rule_families(assessment: Assessment | None) -> dict[str, type]:
    """Those for any operating model, and then the assessment's own."""
    own = assessment.projection.rule_families() if assessment and assessment.projection else {}
    return {**families(), RefitRule.family: RefitRule, **own}
