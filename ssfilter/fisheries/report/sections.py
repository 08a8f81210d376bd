"""The sections that a stock's report has, before and after the general ones."""

from ssfilter.report.sections import Section

ADVICE = Section(50, "Advice")
REFERENCE_POINTS = Section(60, "Reference points")
STOCK = Section(100, "The stock")
FORECAST = Section(200, "Forecast")
OTHER_METHODS = Section(800, "Other methods")
RAW_DATA = Section(900, "Raw data")
