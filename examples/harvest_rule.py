"""What does assessment error add to the risk of a harvest rule? Takes the number of replicates."""

import sys

import ssfilter as sf
from ssfilter.fisheries import FRule


def capped(status):
    """A rule of your own: a constant F, but the catch moves by at most 15% a year."""
    return min(max(status.catch_at(0.3), 0.85 * status.last_catch), 1.15 * status.last_catch)


if __name__ == "__main__":
    study = sf.fisheries.harvest_study(
        {"constant": FRule(0.3), "sliding": FRule(0.3, trigger=350_000), "capped": capped},
        {"preset": ["noisy"]},
        methods=["perfect", "adapt"],
        years=10,
        limit=250_000,
        replicates=int(sys.argv[1]) if sys.argv[1:] else 3,
    )
    table = study.cells.pivot(index="method", columns="quantity", values=["mean", "mean_se"])
    print(
        table.loc[:, (slice(None), ["yield", "yield_variability", "risk", "failed_assessments"])]
        .round(3)
        .to_string()
    )
