"""What reports show of stocks. Importing this registers their entries, and the classes that they save."""

from ssfilter.fisheries.report import (  # noqa: F401
    classical,
    forecast,
    jitter,
    leave_out,
    model_parts,
    opinions,
    per_recruit,
    residuals,
    retrospective,
    screening,
    self_test,
    stock_model,
)
