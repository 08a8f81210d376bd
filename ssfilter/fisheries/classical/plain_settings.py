"""A configuration as the classical methods take it: one catch fleet, surveys, and biology as it is given."""

from dataclasses import replace

import numpy as np

from ssfilter.fisheries.config import defaults
from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.files import Config, settings_for
from ssfilter.fisheries.config.settings import NO_KEY, Fishing, Fleet, Settings
from ssfilter.fisheries.data.catch_fleets import CATCH
from ssfilter.fisheries.data.stock import Stock
from ssfilter.results.coded_warnings import Code, CodedWarning


def _one_catch_fleet(settings: Settings) -> Fleet:
    """For the total catch of several, with the default keys."""
    covered = defaults.caught_ages(settings.fleets)
    new_key = max(fleet.sds.max() for fleet in settings.fleets) + 1
    return replace(
        Fleet.without_keys(CATCH, options.CATCH_FLEET, covered),
        sds=np.where(covered, new_key, NO_KEY),
        plus_group=settings.plus_group,
        fishing=Fishing(defaults.last_two_shared(covered), np.where(covered, 0, NO_KEY), options.DECAYING),
    )


def plain_settings(stock: Stock, config: Config) -> Settings:
    """The catch is its first fleet, and the stock's surveys follow. A warning says what is lost."""
    settings, lost = settings_for(stock, config), []
    catch = settings.fleets[0]
    if stock.fleets:
        catch = _one_catch_fleet(settings)
        lost.append("takes the total catch of all fleets")
    names = [survey.name for survey in stock.surveys]
    surveys = [x.unused() if x.kind == options.COMPONENT else x for x in settings.fleets if x.name in names]
    if settings.fleets_of(options.TAG_FLEET):
        lost.append("does not use the tags")
    if settings.processes:
        lost.append("takes the biology as its tables have it")
    if settings.priors:
        lost.append("does not use the priors")
    warnings = [CodedWarning(Code.NOT_COMPARABLE, f"This method {', and '.join(lost)}.")] if lost else []
    return replace(
        settings,
        fleets=[catch, *surveys],
        processes=(),
        estimates_first_year=False,
        warnings=settings.warnings + warnings,
    )
