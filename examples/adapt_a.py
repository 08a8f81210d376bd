"""Gavaris's formulation A: catches with errors, and one survey that runs a year past them."""

from dataclasses import replace

import numpy as np

import ssfilter as sf
from ssfilter.fisheries import CatchBlock, IndexBlock, Survey


def assess(seed=0, noise=1.0):
    """The fit, and the truth."""
    stock = sf.fisheries.simulate_stock(seed=seed, years=21, catch_sd=0.1 * noise)
    numbers = stock.truth.filter(like="numbers[").set_axis(stock.catch.columns, axis=1)
    se = numbers * 0 + [0.35, 0.25, 0.2, 0.2, 0.25, 0.3]
    survey = Survey("winter", 0.02 * numbers * np.random.default_rng(seed).lognormal(0, noise * se), period=0)
    blocks = [CatchBlock(se=0.1), IndexBlock(survey, se=se, estimated=True)]
    return sf.fisheries.adapt(replace(stock, catch=stock.catch.iloc[:-1]), blocks), stock.truth


if __name__ == "__main__":
    fit, truth = assess()
    print(fit, f"True SSB in 2004: {truth.ssb[2004]:.0f}", sep="\n\n")
