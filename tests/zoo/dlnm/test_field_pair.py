"""Sharing out two label fields' difference, against dense algebra and the prior."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import make_graph, panel_of
from scipy import stats
from test_building_blocks import icar

import stcluster as stc
from stcluster.samplers.description import description_of
from stcluster.zoo.dlnm.field_pair import share_anew

pytestmark = [
    pytest.mark.usefixtures("double_precision"),
    pytest.mark.filterwarnings("ignore:.*(connected components|neighbour)"),
]

GRAPH, DRAWS = make_graph([(0, 1), (1, 2), (3, 4)], 6), 20_000
LAWS = {"label_sd_spatial": stats.lognorm(0.6), "label_sd_iid": stats.uniform(0.2, 1)}
PRIORS = {"label_sd_spatial": dist.LogNormal(0.0, 0.6), "label_sd_iid": dist.Uniform(0.2, 1.2)}


def roots(values):
    spatial, iid = (values[name][..., None, None] ** 2 for name in LAWS)
    return np.linalg.cholesky(spatial * icar(GRAPH) + iid * np.eye(6))


def before_and_after(priors):
    """The first are drawn from `LAWS`."""
    rng = np.random.default_rng(0)
    panel = panel_of(y=rng.normal(size=(6, 5)), x=rng.normal(size=(6, 5)))
    basis = stc.crossbasis(panel.x, lag=0, argvar={"fun": "lin"})
    model = stc.models.dlnm("y ~ 1", panel, GRAPH, basis, clusters=2, priors=priors)
    old = {name: law.rvs((DRAWS, 2), rng) for name, law in LAWS.items()}
    old["label_field"] = (roots(old) @ rng.normal(size=(DRAWS, 2, 6, 1)))[..., 0]
    body, keys = description_of(model).body, jax.random.split(jax.random.key(0), DRAWS)
    return old, jax.device_get(jax.lax.map(lambda each: share_anew(body, *each), (keys, old)))


def least_p_value(values):
    return min(stats.kstest(values[name][:, 0], law.cdf).pvalue for name, law in LAWS.items())


@pytest.mark.usefixtures("either_fields")
def test_the_difference_and_the_prior_stay_while_the_rest_moves():
    old, new = before_and_after(PRIORS)
    np.testing.assert_allclose(*(np.diff(v["label_field"], axis=1) for v in (old, new)), atol=1e-9)
    assert all((old[name] != new[name]).mean() > 0.5 for name in old)
    assert least_p_value(new) > 0.001
    standard = np.linalg.solve(roots(new), new["label_field"][..., None]).reshape(DRAWS, -1)
    np.testing.assert_allclose(standard.T @ standard / DRAWS, np.eye(12), atol=0.04)


def test_a_move_for_other_priors_is_seen_to_be_wrong():
    assert least_p_value(before_and_after(None)[1]) < 1e-6
