"""Question the fits of the parts, where the combined posterior lies."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from flagtorch.combining.product import Product
from flagtorch.combining.sites import Site
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.priors.interface import Prior
from flagtorch.priors.log_density import Regressed
from flagtorch.stage.judgement import Findings
from flagtorch.stage.trial import TRIAL_DRAWS, quadratic_witness
from flagtorch.verdict import parts as doubts
from flagtorch.verdict import sensitivity
from flagtorch.verdict.fidelity import Fidelity, fidelity
from flagtorch.verdict.shifts import Points

OUTER_DRAWS = 512  # of all the parts together
REACHES = (0.6, 0.75, 0.9)  # along the ray from the posterior's centre to each
LOWEST_DRAWS, WELL_BEYOND = 20_000, 2.0  # the latter in log density
HELD_DOWN = 0.5  # in log density
NEGLIGIBLE = 4.0  # in log density, below all but a hundredth of the posterior


def judged(
    product: Product, points: Tensor, chains: Findings, names: Mapping[Site, str], rng: Random
) -> tuple[Findings, dict[Site, float]]:
    """The chains' findings with the fits'; and how many draws each has beyond the result."""
    points = points[:: max(1, len(points) // sensitivity.POSTERIOR_DRAWS)]
    standard, labels = Points(points), product.space.labels
    halves, others = (
        points.new_zeros(sensitivity.HALVES, len(points)),
        points.new_zeros(2, len(points)),
    )
    presumed = sum(site.base is not None and site.base.presumed for site in product.sites)
    found, misfit = {}, 0.0
    for site in product.factors:
        prior, own = site.prior, points[:, site.columns]
        assert prior is not None
        # The same halves of every part, which shows the noise that holders with one seed share.
        masks, value = (
            prior.draws.halves(sensitivity.HALVES, Random(0, rng.device)),
            prior.smooth.log_prob(own),
        )
        changes = sensitivity.refit_changes(prior, prior.warp.forward(own), masks)
        for total, change in zip(halves, changes, strict=False):
            total += sensitivity.steadiness(prior) * change
        # A fit to the parent that is not the holders' own is divided out once for each of them.
        times = 1 if site.base else max(presumed - 1, 1)
        for total, rival in zip(others, () if site.exact else prior.alternatives, strict=False):
            total += times * (rival.log_prob(own) - value)
        if prior.standalone:
            narrowing = (own.var(0) / site.draws.even_points(4000).var(0)).mean().sqrt()
            misfit = math.hypot(misfit, prior.standalone.misfit * float(narrowing))
        beyond, column = sensitivity.draws_beyond(prior, own, value)
        lowest = prior.smooth.log_prob(site.draws.thinned(LOWEST_DRAWS).points).min()
        found[site] = doubts.Fitted(
            name=names[site],
            effective=prior.draws.effective,
            dim=prior.free_dim,
            beyond=beyond,
            where=None if column is None else labels[int(site.columns[column])],
            fidelity=_fidelity(site, prior),
            stray=float((value < lowest - WELL_BEYOND).double().mean()),
            rigid=isinstance(site.fit, Regressed) and site.fit.rigid,
        )
    half = standard.shift(list(halves), linear=True)
    other = standard.shift([row for row in others if row.any()], linear=True)
    log_probs = product.log_prob(points)
    figures = doubts.Figures(
        fits=list(found.values()),
        half=half,
        other=other,
        misfit=misfit,
        floored=_floored(product, points, log_probs),
        rising=_rising(product, points, log_probs, rng),
    )
    findings = replace(
        chains,
        error=figures.error,
        doubts=[*chains.doubts, *figures.doubts()],
        checks=chains.checks | figures.checks(),
    )
    return findings, {site: fitted.beyond for site, fitted in found.items()}


def _fidelity(site: Site, prior: Prior) -> Fidelity:
    """As in an update, but there is no new likelihood to serve as a witness."""
    draws, count, known = site.draws, TRIAL_DRAWS[prior.standalone is None], site.options.known
    assert known is not None
    points = prior.sample(count, Random(0, draws.points.device))
    points = points[points.isfinite().all(1)]

    def each() -> Iterator[Fidelity]:
        real = draws.even_points(count)
        yield fidelity(known.log_prior(real), known.log_prior(points), draws.effective)
        if (witness := quadratic_witness(draws)) is not None:
            pin, held = witness
            yield fidelity(pin(held.even_points(count)), pin(points), held.effective)

    return max(each(), key=lambda one: one.gap / one.limit)


def _floored(product: Product, points: Tensor, log_probs: Tensor) -> float:
    """The share of the draws at which the sites' bounds hold the product down."""
    lost = product.log_prob(points, bounded=False) - log_probs
    return float((lost > HELD_DOWN).double().mean())


def _rising(product: Product, points: Tensor, log_probs: Tensor, rng: Random) -> float:
    """The share of the parts' outermost draws at which the product is high, and rises outward.

    Those are the draws that the base makes least likely. The chains need not have found them.
    """
    count, outer = max(OUTER_DRAWS // len(product.sites), 2), []
    for site in product.sites:
        assert site.options.base is not None
        own = site.draws.resampled(8000).points
        own = own[site.options.base(own).argsort()[: min(count, len(own) // 100 + 1)]]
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
