"""The state-space assessment model of Nielsen and Berg (2014), known as SAM. `parts` has its equations."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.fisheries.config.files import Config, settings_for
from ssfilter.fisheries.config.settings import COMPONENT, OWN_CURVE, RANDOM_WALK, Settings
from ssfilter.fisheries.data.stock import Stock, check_stock
from ssfilter.fisheries.first_release import hashed_attributes
from ssfilter.fisheries.frame import stock_frame
from ssfilter.fisheries.parts.assembly import Parts
from ssfilter.fisheries.parts.base import Rough
from ssfilter.fisheries.parts.fleets import Index
from ssfilter.fisheries.parts.year import Year
from ssfilter.io.priors import with_section
from ssfilter.model.base import declared_parameters, priors_of, with_priors
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.results.coded_warnings import Code, CodedWarning


def _with_own_curve(settings: Settings) -> Settings:
    warnings = list(settings.warnings)
    if settings.recruitment != RANDOM_WALK:
        text = f"The model's own recruitment_curve replaces the configuration's {settings.recruitment}."
        warnings.append(CodedWarning(Code.UNUSED_SETTING, text))
    return replace(settings, recruitment=OWN_CURVE, recruit_breaks=(), warnings=warnings)


class StockModel(sf.Model):
    """The age-structured state-space assessment model known as SAM (Nielsen and Berg 2014).

    The states are the log numbers N and the log fishing mortalities F at age, which are seen through
    catches and survey indices. With M the natural mortality and Z = M + F::

        log N[first age]           a random walk; around a level; or from the spawners, by a curve
        log N[a + 1] next year     log N[a] - Z[a], with noise; a plus group keeps its own survivors
        log F                      a random walk with correlated steps; fleets add effort times catchability
        log catch                  log(F / Z (1 - exp(-Z)) N) - log catch_scale, with error
        log index                  log catchability + power (log N - Z timing), with error

    The stock and its configuration may add several catch fleets, weights for single observations, tags,
    spawning components, and weights, maturity or natural mortality as processes. Its derived quantities are
    "ssb", "fbar" and "recruits".

    Parameters
    ----------
    stock : Stock
        From `read_stock`, or made from frames.
    config : str, path or dict, optional
        A configuration file, in SAM's form or in TOML; a dict like the TOML form; or "none" for the
        defaults. Without it the stock's own is used.

    Attributes
    ----------
    data : DataFrame
        The frame to fit the model to, with a row for each year.
    stock : Stock
        As it was given.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
    >>> fit = sf.fit(model, model.data)
    >>> fit.converged, list(fit.derived)
    (True, ['ssb', 'fbar', 'recruits'])
    """

    name = "stock"
    # See `compiler.fingerprint`.
    _read_only_when_made = ("stock", "data", "survey_columns", "_config", "_settings", "_parts")

    def __init__(self, stock: Stock, config: Config = None) -> None:
        check_stock(stock, "StockModel")
        self._config = config
        settings = settings_for(stock, config)
        if type(self).recruitment_curve is not StockModel.recruitment_curve:
            settings = _with_own_curve(settings)
        self._set_up(stock, settings)
        if settings.priors:
            vars(self).update(vars(with_section(self, settings.priors)))

    def _set_up(self, stock: Stock, settings: Settings) -> None:
        self.stock, self._settings, self._parts = stock, settings, Parts(stock, settings)
        self.data = stock_frame(stock, settings, self._parts)
        self.state_names = [name for process in self._parts.processes for name in process.state_names]
        self.survey_columns = self._parts.survey_columns()
        vars(self).update(self._parts.parameters())
        if self._parts.recruitment.fallback_fix:
            self.fallback_fix = dict(self._parts.recruitment.fallback_fix)

    def _without_components(self) -> "StockModel":
        model, settings = copy.copy(self), self._settings
        for name in self._parts.parameters():
            delattr(model, name)
        fleets = [fleet.unused() if fleet.kind == COMPONENT else fleet for fleet in settings.fleets]
        model._set_up(self.stock, replace(settings, fleets=fleets))
        names = ParameterSet.of(declared_parameters(model)).positions
        return with_priors(model, {name: prior for name, prior in priors_of(self).items() if name in names})

    def _for_digest(self) -> dict[str, Any]:
        """The attributes that a study's checkpoint hashes."""
        attributes = {
            name: value for name, value in vars(self).items() if name not in ("_settings", "_parts")
        }
        return attributes | hashed_attributes(self._settings, self._parts)

    def recruitment_curve(self, ssb: Any) -> Any:
        """A stock-recruit curve of your own. Define it in a subclass, with its parameters as attributes.

        It then takes the place of the configuration's recruitment, in fits and in forecasts.

        Parameters
        ----------
        ssb : number
            The SSB of the year in which the recruits were spawned. It is traced, as in any model's method.

        Returns
        -------
        number
            The median number of recruits. Their log has normal noise, with `recruit_sd`.

        Examples
        --------
        Cushing's power curve:

        >>> import ssfilter as sf
        >>> class Cushing(sf.fisheries.StockModel):
        ...     typical_recruits, exponent = sf.Positive(2e4), sf.Real(0.5)
        ...
        ...     def recruitment_curve(self, ssb):
        ...         return self.typical_recruits * (ssb / 3e4) ** self.exponent
        >>> model = Cushing(sf.fisheries.demo_stock())
        >>> sf.fit(model, model.data).converged
        True
        """
        raise NotImplementedError

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        return self._parts.starting_values(Rough(data, self.data, self._settings.ages))

    def state_guess(self, row: Any) -> Any:
        processes = self._parts.processes
        if all(process.begins_at_guess for process in processes):
            return None
        return np.hstack([process.guess(self, row) for process in processes])

    def initial(self, row: Any) -> Any:
        every = (one for process in self._parts.processes for one in process.initial(self, row))
        # Neighbouring diffuse blocks are given as one, so most stocks' first state is a single distribution.
        joined: list[Any] = []
        for is_diffuse, run in groupby(every, lambda one: isinstance(one, sf.Diffuse)):
            alike = list(run)
            joined += [sf.Diffuse(guess=np.hstack([one.guess for one in alike]))] if is_diffuse else alike
        return joined[0] if len(joined) == 1 else joined

    def transition(self, x: Any, row: Any) -> Any:
        last = Year(self, x, row, is_previous=True)
        return [one for process in self._parts.processes for one in process.transition(last)]

    def _log_available(self, index: Index, year: Year) -> Any:
        """The log of what an index is proportional to. The separable model adds a trend."""
        return index.log_available(year)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        year = Year(self, x, row)
        return {
            key: one for part in self._parts.observations for key, one in part.distributions(year).items()
        }

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        year = Year(self, x, row)
        return {
            "ssb": sf.OnLogScale(year.ssb),
            "fbar": sf.OnLogScale(year.fbar(year.f)),
            "recruits": sf.OnLogScale(np.exp(year.log_n[0])),
        }
