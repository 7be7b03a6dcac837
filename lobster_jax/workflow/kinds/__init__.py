"""The kinds of model that a case can name, each turning its settings into an `Assessment`."""

from ...core.errors import require_known
from ..assessment import Assessment
from ..case import Case, located
from .catch_at_length import CatchAtLengthAssessment
from .production import ProductionAssessment
from .python import PythonAssessment
from .spatial import SpatialAssessment

KINDS: dict[str, type[Assessment]] = {
    "production": ProductionAssessment,
    "catch-at-length": CatchAtLengthAssessment,
    "spatial": SpatialAssessment,
    "python": PythonAssessment,
}


def assess(case: Case) -> Assessment:
    with located(case.path):
        kind = str(case.settings.model.get("kind", ""))
        require_known([kind], KINDS, "model.kind")
        return KINDS[kind](case)
