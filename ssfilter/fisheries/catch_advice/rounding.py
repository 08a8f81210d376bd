"""Numbers as ICES shows them, by the rule of its package icesAdvice. Files keep full precision."""

import math

from ssfilter.results import text

# ICES gives whole tonnes. A weight under this is in some larger unit, and keeps three digits.
_WHOLE_FROM = 100
_LEAST_RISK_SHOWN = 0.001


def rate_text(value: float) -> str:
    """To two significant digits, or to three if the first is 1. It is for F, ratios and percentages."""
    if not math.isfinite(value) or value == 0:
        return "0" if value == 0 else "-"
    # At nine digits, a 0.2 that was computed as 0.19999999999 begins with 2.
    value = float(f"{value:.8e}")
    digits = 3 if f"{abs(value):.8e}"[0] == "1" else 2
    rounded = f"{value:.{digits - 1}e}"
    first, exponent = rounded.lstrip("-")[0], int(rounded.partition("e")[2])
    if first == "1":  # 0.996 becomes 1.00
        digits = 3
    return f"{float(rounded):.{max(digits - 1 - exponent, 0)}f}"


def amount_text(value: float) -> str:
    """A weight or a number of fish, to the nearest whole one."""
    if value == 0:
        return "0"
    return f"{value:,.0f}" if abs(value) >= _WHOLE_FROM else text.number(value, 3)


def change_text(share: float) -> str:
    """As a percentage with its sign."""
    if math.isnan(share):
        return "-"
    percent = round(100 * share, 6)  # a target is met to about nine digits
    return f"{'+' if percent > 0 else ''}{rate_text(percent)}%"


def risk_text(risk: float) -> str:
    """As a percentage. A share of simulated futures has no more than one decimal to show."""
    if math.isnan(risk):
        return "-"
    if risk > 1 - _LEAST_RISK_SHOWN:
        return f">{1 - _LEAST_RISK_SHOWN:.1%}"
    return f"<{_LEAST_RISK_SHOWN:.1%}" if risk < _LEAST_RISK_SHOWN else f"{risk:.1%}"


def value_text(name: str, value: float) -> str:
    """Of the quantity or the reference point of this name: one that begins with F is a rate."""
    return rate_text(value) if name.lower().startswith("f") else amount_text(value)
