import numpy as np
import pytest
import xarray as xr
from fake_fits import fake_dlnm_fit, fake_fit, path_edges
from numpy.testing import assert_allclose, assert_array_equal

import stcluster as stc
from stcluster.fits import group, make_fit
from stcluster.posterior.partitions.relabelling import relabel
from stcluster.sampling.diagnostics import diagnose

pytestmark = pytest.mark.filterwarnings("error")

SHAPE = (4, 300)
BASIS = stc.models.simulate_dlnm(seed=0, side=6).basis
TRUTH = np.repeat([0, 1, 2], [18, 12, 6])


def doubtful_labels(doubt):
    rng = np.random.default_rng(0)
    return np.where(rng.random((*SHAPE, 36)) < doubt, rng.integers(3, size=(*SHAPE, 36)), TRUTH)


def mixture(label, clusters=3):
    rng = np.random.default_rng(1)
    eta = rng.normal(size=(clusters, 9)) + rng.normal(0, 0.1, (*label.shape[:2], clusters, 9))
    field = rng.normal(size=(*label.shape[:2], clusters, 36))
    return fake_dlnm_fit(BASIS, eta, label, label_field=field)


def switched(posterior):
    order = np.random.default_rng(2).random((*SHAPE, posterior.sizes["cluster"])).argsort()
    return posterior.assign(
        label=posterior["label"].copy(
            data=np.take_along_axis(order.argsort(), posterior["label"].to_numpy(), -1)
        ),
        **{
            name: posterior[name].copy(
                data=np.take_along_axis(posterior[name].to_numpy(), order[..., None], 2)
            )
            for name in ("eta", "label_field")
        },
    )


def test_relabelling_undoes_random_permutations():
    posterior = group(mixture(doubtful_labels(0.2)), "posterior")
    xr.testing.assert_identical(relabel(switched(posterior)), posterior)
    for part in ({"chain": 1}, {"chain": [1]}):
        turned = switched(posterior).transpose("cluster", ...).sel(part)
        xr.testing.assert_identical(relabel(turned), posterior.transpose("cluster", ...).sel(part))


def test_empty_clusters_are_told_apart_by_their_coefficients():
    posterior = group(mixture(doubtful_labels(0.1), clusters=5), "posterior")
    found = relabel(switched(posterior))
    xr.testing.assert_identical(found["label"], posterior["label"])
    assert found["eta"].std(("chain", "draw")).max() < 0.12


def test_membership_entropy_and_partition_share_the_fits_numbers():
    label = np.full((1, 4, 36), 2)
    label[0, :, :2] = [[0, 1], [1, 1], [2, 1], [2, 0]]
    fit = mixture(label, clusters=4).sel(chain=0)
    assert_allclose(stc.membership(fit)[:2], [[0.25, 0.25, 0.5, 0], [0.25, 0.75, 0, 0]])
    assert_allclose(stc.entropy(fit)[:3], [1.5, 0.8112781245, 0])
    assert_array_equal(stc.partition(fit)[:3], [2, 1, 2])


def test_the_standard_model_has_one_certain_cluster():
    fit = fake_dlnm_fit(BASIS, np.zeros((1, 2, 1, 9)))
    assert stc.membership(fit).shape == (36, 1)
    assert not stc.entropy(fit).any() and not stc.partition(fit).any()


def test_labels_with_arbitrary_values_are_matched_to_the_partition():
    label = [[[7, 7, 7, 2, 2], [1, 1, 1, 0, 0], [4, 4, 9, 9, 9], [5, 3, 3, 0, 0]]]
    shares = stc.membership(fake_fit(label, edges=path_edges(5)))
    assert_allclose(shares[:, 0], [1, 1, 0.75, 0, 0])
    assert_allclose(shares.sum("cluster"), 1)


def as_users_model(fit):
    return make_fit({"posterior": switched(group(fit, "posterior"))[["label"]].drop_attrs()})


@pytest.mark.parametrize("wrap", [lambda fit: fit, as_users_model], ids=["dlnm", "user"])
def test_doubtful_labels_are_no_disagreement_but_a_chain_in_another_mode_is(wrap):
    label = doubtful_labels(np.where(np.arange(36) % 3, 0.05, 1.0))
    assert diagnose(wrap(mixture(label))) == []
    label[2, :, [1, 2, 4]] = 1
    (message,) = diagnose(wrap(mixture(label)))
    assert "0 and 2 (" in message and "0 and 1" not in message


def test_an_empty_cluster_is_reported():
    (message,) = diagnose(mixture(doubtful_labels(0.1), clusters=4))
    assert "empty in most draws: 3" in message and "clusters=3" in message
