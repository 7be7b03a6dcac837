"""A fit warns of a mesh that breaks the manual's rules. The range is fixed, so the figures are known."""

import numpy as np
import numpyro.distributions as dist
import pytest

import lobster_jax as lj

PLACES = np.random.default_rng(0).uniform(0, 1, (40, 2))


def warnings_for(ticks, reach, written="process"):
    mesh = lj.Mesh([(east, north) for east in ticks for north in ticks])
    shape = (len(mesh.vertices), 2) if written == "separable" else (len(mesh.vertices),)

    def function(p, data):
        terms = {"y": lj.observe(dist.Normal(data["A"] @ p["u"], 1.0), data["y"])}
        field = lj.Matern(data["mesh"], p["range"], 1.0)
        if written == "plain":
            terms["u"] = -field.log_prob(p["u"])
        elif written != "prior":
            terms["u"] = lj.process("u", lj.Separable(field, lj.IID(1.0, 2)) if shape[1:] else field)
        return lj.Outcome(terms)

    prior = lj.Matern(mesh, reach, 1.0) if written == "prior" else None
    effects = lj.Parameter(np.zeros(shape), prior=prior, random=True)
    model = lj.Model(function, {"range": lj.Parameter(reach, fixed=True), "u": effects})
    y = np.random.default_rng(1).normal(size=(len(PLACES), *shape[1:]))
    return lj.fit(model, {"mesh": mesh, "A": mesh.projection(PLACES), "y": y}).warnings


@pytest.mark.parametrize("written", ["process", "separable", "plain", "prior"])
def test_a_coarse_mesh_with_no_margin_has_both_faults_however_it_is_written(written):
    coarse, small = warnings_for(np.linspace(0, 1, 5), 0.6, written)
    assert "range of 0.6" in coarse and "widest is 0.25" in coarse and "under 0.2 apart" in coarse
    assert "edge is 0 from" in small and "about 0.6 beyond" in small


def test_each_rule_is_judged_where_the_data_are():
    ticks = [-1.0, *np.linspace(0, 1, 5), 2.0]
    assert warnings_for(ticks, 1.0) == ()
    (coarse,) = warnings_for(ticks, 0.7)
    assert "too coarse" in coarse
    (small,) = warnings_for(ticks, 2.5)
    assert "edge is 1 from" in small
