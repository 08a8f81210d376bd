"""Figures, the HTML page, and saved results.

What a report shows of each kind of result is a `registry.ReportEntry`. Those of the general results are in
`general/`, and other packages register their own.
"""
