"""Two rules that behave differently never get the same words."""

import dataclasses
import itertools
from collections import Counter

import numpy as np
import pytest

from lobster_jax import mse
from lobster_jax.assessments import production, sam
from lobster_jax.assessments.kinds import rule_families

FAMILIES = {**rule_families(None), **{rule.family: rule for rule in (sam.AdviceRule, sam.ShortcutRule)}}
# Starting points, chosen so that every setting has an effect.
STARTS = {
    "constant": {"tac": 10},
    "proportional": {"multiplier": 1},
    "plateau": {"left": 10, "right": 20, "height": 10},
    "index-target": {"target_tac": 10, "target": 2},
    "chr": {"discard_rate": 0.2, "discard_survival": 0.5},
}
# Other values, for the settings that cannot just be scaled.
OTHERS = {
    **dict.fromkeys(("reference_years", "trigger_years"), ((2001, 2005), (2002, 2005), (2001, 2006))),
    "weights": ((1, 2), (2, 1)),
    "latent": ("simple", "asymmetric"),
    "base": ("catch",),
    "k": (0.25,),
}
# The first of each pair takes the place of the others, which then have no effect or are refused.
REPLACES = {
    "index_trigger": {"trigger_multiplier", "trigger_years"},
    "reference_length": {"length_at_capture", "Linf"},
    "harvest_rate": {"reference_years", "reference_length", "length_at_capture", "Linf"},
    "reference_years": {"target", "reference_length", "length_at_capture", "Linf"},
    "multiplier": {"k"},
}


def other_values(name, usual):
    if name in OTHERS:
        return OTHERS[name]
    if isinstance(usual, int):
        return usual + 1, usual + 2
    return (0.03, 0.04) if usual in (None, 0, np.inf) else (0.77 * usual, 0.88 * usual)


def variants(family):
    """The rule with every change of one setting, and of two."""
    start = STARTS.get(family.family, {})
    usual = family(**start)
    changes = [
        (field.name, value)
        for field in dataclasses.fields(family)
        for value in other_values(field.name, getattr(usual, field.name))
    ]
    for changed in map(dict, [(), *zip(changes), *itertools.combinations(changes, 2)]):
        replaced = {name for setting in changed for name in REPLACES.get(setting, ())}
        is_crossed = changed.get("min_change", 0) > changed.get("max_change", np.inf)
        if not replaced & changed.keys() and not is_crossed:
            yield frozenset(({k: v for k, v in start.items() if k not in replaced} | changed).items())


@pytest.mark.parametrize("name", FAMILIES)
def test_every_setting_shows_in_a_rules_words(name):
    family = FAMILIES[name]
    words = Counter(family(**dict(settings)).in_words() for settings in set(variants(family)))
    assert len(words) > len(dataclasses.fields(family))
    assert [text for text, count in words.items() if count > 1 or "inf%" in text or "None" in text] == []


def test_no_two_families_share_their_words():
    words = {family(**STARTS.get(name, {})).in_words() for name, family in FAMILIES.items()}
    assert len(words) == len(FAMILIES) and production.RefitRule in FAMILIES.values()


def test_a_plateau_rules_words_give_the_rise_of_its_curve():
    rule = mse.PlateauRule(left=10, right=20, height=50, slope=0.5)
    assert np.diff(rule.curve(np.array([20.0, 21.0]))) == pytest.approx(2.5)
    assert rule.in_words() == (
        "50 at an index of 10 to 20, falling to 0 at 0; rising by 2.5 for each unit of the index above 20"
    )
    assert mse.PlateauRule(10, 20, 50, slope=0).in_words().endswith("; no more at a higher index")


def test_a_slope_rules_words_give_the_cut_that_its_floor_allows():
    assert "cut by up to 20% a year while the index is below its level" in mse.SlopeRule().in_words()
    assert "cut" not in mse.SlopeRule(floor=1).in_words()
