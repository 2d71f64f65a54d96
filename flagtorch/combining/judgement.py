"""Check the densities fitted to the parts, in the region where the combined posterior lies."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from flagtorch.combining.product import SiteProduct
from flagtorch.combining.sites import Site
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.priors.fitting import FINAL_DRAWS, FOLDS
from flagtorch.priors.interface import Candidate
from flagtorch.stage.judgement import Findings
from flagtorch.stage.quantities import Quantities
from flagtorch.stage.trial import CLOSE_LOOK, FIRST_LOOK, quadratic_test_function
from flagtorch.verdict import checks, sensitivity
from flagtorch.verdict.doubts import edge_doubt
from flagtorch.verdict.fidelity import Fidelity, fidelity
from flagtorch.verdict.fits import COMBINATION, Wording, fit_doubts
from flagtorch.verdict.support import Factor, Lens

OUTER_DRAWS = 512  # the outermost draws at which the tails are checked, over all the parts
REACHES = (0.6, 0.75, 0.9)  # fractions of the way from the posterior's centre to each of those
HELD_DOWN = 0.5  # a fall in log density, due to the sites' bounds, that is large enough to count
NEGLIGIBLE = 4.0  # a log density this far below its 1% quantile over the posterior is ignored


def judged(
    product: SiteProduct,
    points: Tensor,
    chains: Findings,
    names: Mapping[Site, str],
    quantities: Quantities,
    rng: Random,
) -> tuple[Findings, dict[Site, float]]:
    """Add the checks of the fitted densities to the findings of the chains.

    Also return, for each factor, how many of its draws lie further out than the posterior's median.
    """
    points = points[:: max(1, len(points) // sensitivity.POSTERIOR_DRAWS)]
    lens = Lens(quantities=lambda rows: quantities.elements(product.space.own.filled(rows)))
    factors = [_factor(product, site, names[site]) for site in product.factors]
    seen = quantities.elements(product.space.own.filled(points))
    found = sensitivity.measure(factors, points, lens, seen)
    log_probs = product.log_prob(points)
    floored, rising = _floored(product, points, log_probs), _rising(product, points, log_probs, rng)
    tails = checks.FLOORED.doubt(
        floored,
        "Dividing by the prior leaves tails that may not integrate: the product does not fall "
        "off where the parts' draws end. Check that every part began from this very prior. If "
        "so, run a second round.",
        least=checks.RISING.level(rising),
    )
    figures = {"stray": max(fit.stray for fit in found.fits), "floored": floored, "rising": rising}
    if any(site.base and site.base.fit for site in product.sites):
        figures["unconfirmed_parts"] = sum(gap != 0 for gap in _discrepancies(product))
    olds = {site.base.old.prior for site in product.sites if site.base and site.base.old}
    edge = max((old.at_edge(product.space.own.filled(points)) for old in olds), default=0.0)
    doubts = [
        *chains.doubts,
        tails,
        edge_doubt(edge, "old_prior"),
        *fit_doubts(found, _wording(product)),
    ]
    findings = replace(
        chains,
        error=found.error,
        quantities=quantities.by_name(found.errors),
        doubts=doubts,
        checks=chains.checks | found.figures() | figures,
    )
    return findings, {s: fit.beyond for s, fit in zip(product.factors, found.fits, strict=True)}


def _discrepancies(product: SiteProduct) -> list[float | None]:
    return [site.base.discrepancy for site in product.sites if site.base]


def _wording(product: SiteProduct) -> Wording:
    if not (count := sum(gap != 0 for gap in _discrepancies(product))):
        return COMBINATION
    more = (
        f" The prior that {count} part(s) began from could not be confirmed, which counts in this "
        "figure. Give combine the holders' model, and use one release of flagtorch throughout."
    )
    return COMBINATION._replace(other=COMBINATION.other + more)


def _factor(product: SiteProduct, site: Site, name: str) -> Factor:
    """Describe a site to the sensitivity checks.

    The prior that is divided out of a part may differ from the fit that its holder used. That error
    is charged to the parent, or to the first site if there is no parent.
    """
    prior = site.prior
    assert prior is not None
    rivals, times, gaps = () if site.exact else prior.alternatives, 1, _discrepancies(product)
    misfit = 0.0
    if site is (product.parent or product.sites[0]):
        misfit = sum(gap for gap in gaps if gap)  # one discrepancy in several parts adds up
    if site is product.parent:
        # A fit that differs from the holders' own is divided out for each, and multiplied in once.
        bases = [part.base for part in product.sites if part.base]
        times = max(sum(base.discrepancy is None or not base.smooth for base in bases) - 1, 1)
        rivals = [_earlier_fit(site)] if None in gaps and not rivals else rivals
    tested = prior.sample(
        FIRST_LOOK if prior.non_mixture else CLOSE_LOOK, Random(0, site.columns.device)
    )
    tested = tested[tested.isfinite().all(1)]
    return Factor(
        name=name,
        prior=prior,
        columns=site.columns,
        labels=[product.space.labels[column] for column in site.columns.tolist()],
        rivals=rivals,
        fidelity=_fidelity(site, tested),
        tested=tested,
        times=times,
        misfit=misfit / math.sqrt(len(site.columns)),
        exposed_tails=not site.fit.reaches_far,
        enough=checks.DRAWS_BEYOND if site.fit.reaches_far else checks.PART_BEYOND,
    )


def _earlier_fit(site: Site) -> Candidate:
    """Refit the same form to most of the draws, to mimic the fit of another flagtorch release."""
    draws = site.draws.thinned(FINAL_DRAWS)
    return site.fit.refitted(draws.where(draws.block % FOLDS > 0), chosen=False)


def _fidelity(site: Site, points: Tensor) -> Fidelity:
    """Run the two-sample check of a site's fit against its draws, and return the worst result.

    The test functions are the model's log prior and the quadratic that varies least. Unlike an
    update, a combination has no new likelihood to use as one.
    """
    known = site.fitting.options.known
    assert site.prior is not None and known is not None
    draws, count = site.draws, FIRST_LOOK if site.prior.non_mixture else CLOSE_LOOK

    def each() -> Iterator[Fidelity]:
        real = draws.even_points(count)
        yield fidelity(known.log_prior(real), known.log_prior(points), draws.effective)
        if (witness := quadratic_test_function(draws)) is not None:
            pin, held = witness
            yield fidelity(pin(held.even_points(count)), pin(points), held.effective)

    return max(each(), key=lambda one: one.gap / one.limit)


def _floored(product: SiteProduct, points: Tensor, log_probs: Tensor) -> float:
    """Return the fraction of the draws at which the sites' bounds lower the product markedly."""
    lost = product.log_prob(points, bounded=False) - log_probs
    return float((lost > HELD_DOWN).double().mean())


def _rising(product: SiteProduct, points: Tensor, log_probs: Tensor, rng: Random) -> float:
    """Return the fraction of the parts' outermost draws towards which the product keeps rising.

    The outermost draws are those with the least density under the part's base. One counts only if
    the product rises to a density that is not negligible, outside the range of the posterior draws.
    So the check does not rely on the chains having gone there.
    """
    count, outer = max(OUTER_DRAWS // len(product.sites), 2), []
    for site in product.sites:
        assert site.fitting.options.base is not None
        own = site.draws.resampled(8000).points
        own = own[site.fitting.options.base(own).argsort()[: min(count, len(own) // 100 + 1)]]
        rows = points[rng.integers(len(points), len(own))]
        outer.append(rows.index_copy_(1, site.columns, own))
    near, centre = torch.cat(outer), median(points)
    rays = [centre + reach * (near - centre) for reach in REACHES]
    heights = torch.stack([product.log_prob(rows) for rows in rays])
    level = log_probs.quantile(0.01) - NEGLIGIBLE
    low, high = points.quantile(points.new_tensor([0.001, 0.999]), 0)
    beyond = ((rays[-1] < low) | (rays[-1] > high)).any(1)
    rises = (heights.diff(dim=0) > 0).all(0) & (heights[-1] > level)
    return float((rises & beyond).double().mean())
