"""What reports show of the results that any model can have. Importing this registers their entries."""

from ssfilter.report.general import bootstrap, fits, forecast, influence, posterior, residuals, study  # noqa: F401
