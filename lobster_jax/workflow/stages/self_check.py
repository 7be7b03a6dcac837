"""An import checks itself: a fit is compared with the answer that the other program stored.

A mismatch goes into the fit's warnings, so that it is saved with the fit. The words that open such a warning
say which kind it is.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from ...cases.assessment import Assessment, Imported
from ...cases.case import CaseFile, open_case
from ...cases.stored_answer import SERIES_TOLERANCE, Distance, StoredAnswer, rounded_up
from ...engine.model.labels import listing
from ...engine.model.model import Start
from ...engine.results.fit import Fit

DIFFERENT_MODEL = "Does not match "
EXPLAINED_DIFFERENCE = "Differs from "


def is_a_different_model(fit: Fit) -> bool:
    return any(text.startswith(DIFFERENT_MODEL) for text in fit.warnings)


class SelfCheck:
    """Compares a case's fits with the stored answer.

    `why_not` says why an imported model is not compared. It is empty if it is, or if nothing was imported.
    """

    def __init__(self, case: CaseFile, assessment: Assessment) -> None:
        imported = assessment.imported or Imported(answer=None)
        self.assessment, self.answer = assessment, imported.answer
        self.why_not = imported.why_unchecked if self.answer is None else ""
        if self.answer and (changes := [*imported.departures, *_changes_by(case)]):
            self.why_not = (
                f"Not compared with {self.answer.source}, because this case changes the model with "
                f"{listing(changes)}."
            )
            self.answer = None

    def checked(self, fit: Fit, refit: Callable[[Start], Fit] | None) -> Fit:
        """`fit`, with a warning for any mismatch. If the stored optimum is better, `refit` starts there."""
        answer = self.answer
        if answer is None:
            return fit
        if fit.converged and answer.agrees(answer.distance(fit.objective, fit.estimates)):
            return _warned(fit, *_differing_errors(answer, fit))
        if evidence := self._evidence_of_another_model(answer):
            return _warned(fit, f"{DIFFERENT_MODEL}{answer.source}: {evidence} {answer.remedy}".strip())

        is_worse = not fit.objective <= answer.objective + answer.tolerance
        if refit and (is_worse or not fit.converged):
            again = refit(answer.start_for(self.assessment.model))
            if _is_better(again, fit, answer.tolerance):
                fit = _warned(again, _restarted(answer, fit))
        distance = answer.distance(fit.objective, fit.estimates)
        if answer.agrees(distance):
            return _warned(fit, *_differing_errors(answer, fit))
        return _warned(fit, _another_optimum(answer, fit, distance))

    def first_line(self, fit: Fit) -> str:
        """The result in one sentence, for a fit that was `checked`, or that was saved after that."""
        answer = self.answer
        if self.assessment.adopted:
            return self.assessment.adopted.comparison
        if answer is None:
            return self.why_not
        for text in fit.warnings:
            if text.startswith((DIFFERENT_MODEL, EXPLAINED_DIFFERENCE)):
                end = text.find(". ", text.find(answer.source) + len(answer.source))
                return text if end < 0 else text[: end + 1]
        distance = answer.distance(fit.objective, fit.estimates)
        if not answer.agrees(distance):
            return f"This fit was not checked against {answer.source}, and does not agree with it."
        figures = [f"objective to {rounded_up(max(abs(distance.objective), answer.rounding))}"]
        figures += [f"{name} to {rounded_up(found)}" for name, found in list(distance.series.items())[:1]]
        return f"Matches {answer.source}: {', '.join(figures)}."

    def _evidence_of_another_model(self, answer: StoredAnswer) -> str:
        """Empty if our model gives the stored objective and series at the stored estimates."""
        theirs = f"{answer.program}'s"
        if not math.isfinite(answer.objective):
            return "its objective is not a number, so the model cannot be confirmed."
        try:
            distance = answer.distance_at_estimates(self.assessment.model, self.assessment.data)
        except (ValueError, ArithmeticError) as error:
            reason = str(error).removesuffix(".")
            return f"this is a different model. It cannot be evaluated at {theirs} estimates: {reason}."
        if answer.agrees(distance):
            return ""
        if math.isinf(distance.objective):
            return f"this is a different model. At {theirs} estimates our objective is not a number."
        ours = answer.objective + distance.objective
        return (
            f"this is a different model. At {theirs} estimates our objective is {ours:.4f}, and {theirs} is "
            f"{answer.objective:.4f}.{_differing_series(distance)}"
        )


def _changes_by(case: CaseFile) -> list[str]:
    """The ways in which a case of any kind can change its model on purpose."""
    found = ["[parameters]"] if case.settings.parameters else []
    if case.scenario is not None:
        base = open_case(str(case.path), None, case.changes).settings
        if (base.model, base.data) != (case.settings.model, case.settings.data):
            found.append(f"the scenario '{case.scenario}'")
    return found


def _warned(fit: Fit, *warnings: str) -> Fit:
    return replace(fit, warnings=(*warnings, *fit.warnings))


def _is_better(new: Fit, old: Fit, tolerance: float) -> bool:
    """The lower objective is the better. Between two that are the same, convergence decides."""
    if not math.isfinite(new.objective):
        return False
    if abs(new.objective - old.objective) <= tolerance:
        return new.converged
    return not old.objective < new.objective


def _restarted(answer: StoredAnswer, first: Fit) -> str:
    outcome = "reached a worse optimum" if first.converged else "did not converge"
    return (
        f"From its own starts the fit {outcome} (objective {first.objective:.4f}). These results are from a "
        f"second fit, which started at {answer.program}'s estimates. With new data, check the optimum by "
        "jitter: run `lobster-jax diagnose`."
    )


def _another_optimum(answer: StoredAnswer, fit: Fit, distance: Distance) -> str:
    theirs, gap = f"{answer.program}'s", abs(distance.objective)
    if not fit.converged:
        outcome = "our fit has not converged"
        advice = "The other warnings say why."
    elif gap <= answer.tolerance:
        outcome = "the objectives are equal, but the estimates are not"
        advice = "The data hardly tell the two answers apart."
    elif distance.objective < 0:
        outcome = f"our optimum is better, by {gap:.4g}"
        advice = answer.known_difference or (
            f"{answer.program} stopped at a local optimum, or before it reached one."
        )
    else:
        outcome = "our optimum is worse" + (f", by {gap:.4g}" if math.isfinite(gap) else "")
        advice = f"Prefer {theirs} answer."
    return (
        f"{EXPLAINED_DIFFERENCE}{answer.source}: it is the same model, and {outcome}. At {theirs} estimates "
        f"our objective is {theirs} ({answer.objective:.4f}), and our fit has {fit.objective:.4f}."
        f"{_differing_series(distance)} {advice}"
    )


def _differing_series(distance: Distance) -> str:
    """A sentence on the first series that differs, with a space before it; or nothing."""
    for name, difference in distance.series.items():
        if math.isinf(difference):
            return f" {name} has another length, or is not a number."
        if difference > SERIES_TOLERANCE:
            return f" {name} differs by up to {_percent(difference)}."
    return ""


def _differing_errors(answer: StoredAnswer, fit: Fit) -> list[str]:
    differing = answer.differing_errors(fit.std_errors) if fit.converged else {}
    if not differing:
        return []
    largest = max(differing.values())
    size = f", by up to {_percent(largest)}" if math.isfinite(largest) else ""
    return [
        f"The standard errors of {listing(list(differing))} differ from those in {answer.source}{size}, "
        "although the estimates agree. Look for parameters that are on a bound or poorly determined."
    ]


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%"
