"""What reports show of stocks. Importing this registers their entries, and the classes that they save."""

from ssfilter.fisheries.report import (  # noqa: F401
    advice,
    classical,
    forecast,
    jitter,
    leave_out,
    model_parts,
    opinions,
    per_recruit,
    reference_points,
    residuals,
    retrospective,
    screening,
    self_test,
    stock_model,
)
