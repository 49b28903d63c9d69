"""The DLNM's priors, and the penalties that smooth its surfaces."""

from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from stcluster.data.design.observations import Observations
from stcluster.util.arrays import Numbers
from stcluster.zoo import regression
from stcluster.zoo.priors import Priors, normal_summary, require_unbounded, resolve_priors
from stcluster.zoo.regression import LOG_SD_WIDTH, link_scale

from .exposures import Exposure, by_site

LABEL_SCALES = ("label_sd_spatial", "label_sd_iid")
_USUAL_BEND = 0.1  # of the cumulative effect, as a share of the data's spread
_LOG_BEND_WIDTH = 2.0


class Penalties(NamedTuple):
    """By site, what each penalty adds to each coefficient's precision if its ``sd_bend`` is 1."""

    weights: dict[str, Float[Numbers, "term penalty"]]
    usual: Float[Numbers, " penalty"]  # the centre of the prior of ``sd_bend``

    def precisions(self, sd_bend: Any) -> dict[str, Any]:
        return {site: weights @ sd_bend**-2 for site, weights in self.weights.items()}


class Terms(NamedTuple):
    """Which of its optional parts a model has."""

    has_levels: bool  # an intercept, which strata replace
    has_space_effect: bool
    walk: str | None
    has_label_fields: bool
    label_design: np.ndarray | None


def penalty_names(exposures: list[Exposure]) -> list[str]:
    return [f"{each.name}:{margin}" for each in exposures for margin in each.basis.spec.penalties]


def penalties_of(exposures: list[Exposure], priors: dict[str, Any]) -> Penalties | None:
    if not (names := penalty_names(exposures)):
        return None
    blocks = [np.zeros((len(each.terms), len(names))) for each in exposures]
    for each, block in zip(exposures, blocks, strict=True):
        for margin, weights in each.basis.spec.penalties.items():
            block[:, names.index(f"{each.name}:{margin}")] = weights
    usual = np.broadcast_to(normal_summary(priors["sd_bend"])[0], len(names))
    return Penalties(by_site(exposures, blocks), np.array(usual))


def dlnm_priors(
    data: Observations,
    exposures: list[Exposure],
    columns: dict[str, np.ndarray],
    terms: Terms,
    given: Priors,
) -> dict[str, dist.Distribution]:
    """``columns`` holds the usable rows of each site's cross-bases."""
    spread, walk = link_scale(data)[1], terms.walk
    ranges = {} if data.family.is_count else {"sigma": 1.0}
    ranges |= {"sd_spatial": 1.0, "sd_iid": 1.0} if terms.has_space_effect else {}
    ranges |= {"sd_time": regression.walk_spread(walk, len(data.times))} if walk else {}
    default = {n: dist.LogNormal(np.log(spread / 4 / r), LOG_SD_WIDTH) for n, r in ranges.items()}
    default |= {site: dist.Normal(0.0, spread / own.std(axis=1)) for site, own in columns.items()}
    default |= dict.fromkeys(LABEL_SCALES * terms.has_label_fields, dist.HalfNormal(1.0))
    if terms.label_design is not None:
        default["label_beta"] = dist.Normal(0.0, (terms.label_design**2).mean(axis=1) ** -0.5)
    specs = [each.basis.spec for each in exposures]
    if lags := [len(spec.lags) for spec in specs for _ in spec.penalties]:
        bends = _USUAL_BEND * spread / np.array(lags)
        default["sd_bend"] = dist.LogNormal(np.log(bends), _LOG_BEND_WIDTH)
    paper = {name: dist.Uniform(0.0, 10.0) for name in ranges if name != "sigma"}
    paper |= dict.fromkeys(["intercept", *columns], dist.Normal(0.0, 10.0))
    paper["dispersion"] = dist.Gamma(0.001, 0.001)

    priors = regression.regression_priors(data, given, default, paper)
    if not terms.has_levels:
        del priors["intercept"]
        resolve_priors(given, priors, {})  # which refuses a prior for it
    require_unbounded(priors, ("shared_eta", "label_beta"))
    for name in {"shared_eta", "label_beta", "sd_bend"} & set(priors):
        priors[name] = priors[name].expand(default[name].batch_shape)
    return priors | {site: _as_normal(site, priors[site]) for site in (columns if lags else ())}


def _as_normal(site: str, prior: dist.Distribution) -> dist.Normal:
    if not isinstance(getattr(prior, "base_dist", prior), dist.Normal):
        raise ValueError(
            f"A penalised basis narrows the prior of {site!r}, which must be a Normal. Give one, "
            "or set the prior of 'sd_bend' instead."
        )
    return dist.Normal(*(np.broadcast_to(part, prior.shape()) for part in normal_summary(prior)))
