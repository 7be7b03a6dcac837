"""A fit is compared with the answer that another program stored, whatever the kind of model."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import lobster_jax as lj
from lobster_jax.cases.assessment import Assessment, Imported, ManagerAdvice, Measure, StatusMeasures
from lobster_jax.cases.case import open_case
from lobster_jax.cases.stored_answer import StoredAnswer
from lobster_jax.workflow.commands import execute
from lobster_jax.workflow.reporting.console import summary
from lobster_jax.workflow.reporting.findings import is_usable
from lobster_jax.workflow.reporting.manager import manager_sections
from lobster_jax.workflow.stages import estimation


def two_wells(p, data):
    """The optima are at x = 1 and x = -1, and the second is lower by 4. The effect u integrates to 0."""
    x, u = p["x"], p["u"]
    wells = 10 * (x**2 - 1) ** 2 + 3 * x - x**3
    effect = 0.5 * (u - x) ** 2 + 0.5 * np.log(2 * np.pi)
    return lj.Outcome({"wells": wells, "effect": effect}, {"SSB": jnp.array([5.0, 7.0]) + u})


def answer_at(x, **changes):
    found = StoredAnswer("X", "X's file", 2.0 * x, {"x": x}, {"SSB": np.array([5.0 + x, np.nan])})
    return replace(found, **changes)


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(answer, start=-0.9, settings="", scenario=None, has_status=False):
        ssb = Measure("SSB", 1.0, "one", "SSB/one")
        status = StatusMeasures(np.array([2000, 2001]), 2001, ssb, ssb)
        assessment = Assessment(
            lj.Model(two_wells, {"x": lj.Parameter(start), "u": lj.Parameter(0.0, random=True)}),
            data=None,
            advice=ManagerAdvice(lambda fit: status) if has_status else None,
            imported=Imported(answer, "There was nothing to compare with."),
        )
        monkeypatch.setattr(estimation, "assess", lambda case: assessment)
        (tmp_path / "case.toml").write_text(f'format_version = 1\n[model]\nkind = "python"\n{settings}')
        return execute("fit", open_case(str(tmp_path), scenario), tmp_path / "out")

    return run


def test_a_match_opens_the_summary_and_the_report(run, tmp_path):
    found = run(answer_at(-1.0, objective=-2.000025))
    assert summary(found).startswith("Matches X's file: objective to 3e-5, SSB to ")
    assert found.sound and not found.warnings
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert page.index("Matches X") < page.index("<h1>")


def test_a_better_optimum_is_a_caution_that_is_read_back(run):
    first, again = run(answer_at(1.0)), run(answer_at(1.0))
    assert first.first_line == "Differs from X's file: it is the same model, and our optimum is better, by 4."
    assert again.first_line == first.first_line
    assert again.sound and len(again.warnings) == 1


def test_a_worse_optimum_is_fitted_again_from_theirs(run):
    found = run(answer_at(-1.0), start=0.99)
    assert found.first_line.startswith("Matches") and found.fit.objective == pytest.approx(-2)
    assert "reached a worse optimum (objective 2.0000)" in found.warnings[0]


def test_a_case_that_keeps_its_own_start_is_told_that_it_is_worse(run):
    found = run(answer_at(-1.0), start=0.99, settings='[fit]\nkeep = "start"')
    assert "the same model, and our optimum is worse, by 4." in found.first_line


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": -2.001},
        {"objective": np.nan},
        {"series": {"SSB": np.array([4.1, 6.0])}},
        {"series": {"SSB": np.array([4.0, 6.0, 8.0])}},
        {"objective": 0.0, "estimates": {"x": np.nan}},
        {"objective": 0.0, "estimates": {"x": [1.0, 2.0]}},
    ],
)
def test_a_different_model_is_not_usable(run, changes):
    found = run(answer_at(-1.0, remedy="Do this.", **changes), has_status=True)
    assert found.status is None and not found.tables and not found.is_projected
    assert found.first_line.startswith("Does not match X's file: ")
    assert not found.sound and not is_usable(found.fit) and found.hazards[0].endswith("Do this.")


def test_errors_that_differ_are_a_caution(run):
    found = run(answer_at(-1.0, std_errors={"SSB": np.array([2.0, np.nan])}))
    assert found.first_line.startswith("Matches") and "standard errors of SSB differ" in found.warnings[0]


@pytest.mark.parametrize(
    ("settings", "scenario", "reason"),
    [
        ("[parameters.x]\nupper = 5", None, "[parameters]"),
        ("[scenarios.other.model]\noption = 1", "other", "the scenario 'other'"),
    ],
)
def test_a_model_that_is_changed_on_purpose_is_not_compared(run, settings, scenario, reason):
    found = run(answer_at(-1.0, objective=99.0), settings=settings, scenario=scenario)
    assert (
        found.first_line == f"Not compared with X's file, because this case changes the model with {reason}."
    )
    assert found.sound


def test_having_nothing_to_compare_with_is_a_caution(run):
    found = run(None)
    assert found.warnings == [found.first_line] == ["There was nothing to compare with."]


@pytest.mark.parametrize("is_sound", [True, False])
def test_a_status_that_is_not_usable_says_so_where_it_is_given(run, is_sound):
    found = run(answer_at(-1.0), has_status=True)
    if not is_sound:
        found = replace(found, hazards=["A penalty is active."])
    (status,) = [part for part in summary(found).split("\n\n") if "SSB/one was" in part]
    assert status.startswith("In 2001" if is_sound else "NOT USABLE. Do not rely on these figures")
    assert manager_sections(found)[0].items[0][0].startswith("In 2001" if is_sound else "NOT USABLE")
