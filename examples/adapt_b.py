"""Gavaris's formulation B: exact catches, a survey, a recruit index with an intercept, and a catch rate."""

import numpy as np

import ssfilter as sf
from ssfilter.fisheries import CatchRateBlock, IndexBlock, Survey


def assess(seed=0, noise=1.0):
    """The fit, and the truth."""
    stock = sf.fisheries.simulate_stock(seed=seed, years=25, catch_sd=0, survey_sd=0.25 * noise)
    truth, rng = stock.truth, np.random.default_rng(seed)
    recruits = (200 + 0.01 * truth.recruits) * rng.lognormal(0, 0.15 * noise, len(truth))
    # This fleet takes none of the youngest fish, and half of the rest. Its effort is its F at ages 4 to 6.
    trawl = stock.catch * [0, 0.5, 0.5, 0.5, 0.5, 0.5]
    rate = (
        (trawl * stock.catch_weight).sum(axis=1) / truth["f[5]"] * rng.lognormal(0, 0.2 * noise, len(truth))
    )
    blocks = [
        IndexBlock("spring", se=0.25, estimated=True),
        IndexBlock(Survey("larvae", recruits.to_frame(1), period=0), se=0.15, intercept=True),
        CatchRateBlock(rate, trawl, recruited=(4, 6), se=0.2),
    ]
    return sf.fisheries.adapt(stock, blocks, oldest_f_ages=(4, 4)), truth


if __name__ == "__main__":
    fit, truth = assess()
    print(fit, f"True SSB in 2009: {truth.ssb[2009]:.0f}", sep="\n\n")
