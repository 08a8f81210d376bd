"""Tags: the recaptures of a year class tell how large it was when it was tagged."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

import ssfilter as sf
from ssfilter.errors import InputError
from ssfilter.fisheries.config.settings import Settings
from ssfilter.fisheries.data.records import Records
from ssfilter.fisheries.data.tags import TAGS
from ssfilter.fisheries.parts.base import Observation, Rough, Sources
from ssfilter.fisheries.parts.year import Year
from ssfilter.results.coded_warnings import Code, CodedWarning

# The stock's numbers are in thousands, and the tags count single fish.
_FISH_PER_UNIT = 1000.0


def _stirling_error(x: Any) -> Any:
    """log Γ(x) less Stirling's approximation. From 6 on, it is right to 1e-11."""
    inverse = 1 / x
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188))))


def _rising_six(x: Any) -> Any:
    """x (x + 1) ... (x + 5), which is Γ(x + 6) / Γ(x)."""
    ends = x * (x + 5)
    return ends * (ends + 4) * (ends + 6)


class _Recaptured(sf.NegativeBinomial):
    """With variance mean / ratio. A year may have a hundred of these, so its density is in the shortest form.

    The general one keeps its digits for counts of billions, and its derivatives are four times as long.
    """

    def __init__(self, mean: Any, ratio: Any) -> None:
        super().__init__(mean, mean * (ratio / (1 - ratio)))
        self._ratio = ratio

    def log_density(self, value: Any) -> Any:
        size, shifted = self.dispersion, self.dispersion + 6
        stirling = (shifted + value - 0.5) * np.log1p(value / shifted) + value * (np.log(shifted) - 1)
        series = _stirling_error(shifted + value) - _stirling_error(shifted)
        log_rising = stirling + series - np.log(_rising_six(size + value) / _rising_six(size))
        return log_rising + size * np.log(self._ratio) + (value * np.log1p(-self._ratio) - gammaln(value + 1))


class Recaptures(Observation):
    """They are observed in the row of their release, and are negative binomial with variance mean / φ."""

    name, unit = TAGS, "recaptures"

    def __init__(self, settings: Settings, tags: pd.DataFrame) -> None:
        super().__init__(settings)
        self._given = Records(tags, "The tags")
        tags = tags.assign(
            year=tags["release_year"],
            age=np.minimum(tags["release_year"] - tags["year_class"], self.ages[-1]),
            exposure=tags["scanned"] * tags["released"] / _FISH_PER_UNIT,
        )
        self._unusable = {
            f"are of fish younger than the model's first age, {self.ages[0]}": tags["age"] < self.ages[0],
            "have no fish released or scanned": tags["exposure"] == 0,
            "lack the number recaptured": tags["recaptured"].isna(),
        }
        tags = tags[~np.logical_or.reduce(list(self._unusable.values()))]
        if tags.empty:
            raise InputError(f"{self._given.title} has no row that the model can use.")
        tags = tags.sort_values(["year_class", "recapture_year"], ascending=[False, True], kind="stable")
        self._repeated = sf.Repeated(tags, "year", "recaptured", covariates=["exposure"], by=["type", "age"])
        #: The rows that are used, each with the `column` of the frame that has it.
        self.records = tags.assign(column=self._repeated.columns).sort_index()
        self._types = sorted(set(tags["type"]))
        ages = dict(zip(self.records["column"], self.records["age"].tolist(), strict=True))
        self.series = {name: (TAGS, ages[name]) for name in map(str, self._repeated.frame) if name in ages}

    def parameters(self) -> dict[str, Any]:
        return {
            "tag_survival": sf.Between(0.0, 1.0, 0.5, labels=self._types),
            "tag_mean_over_variance": sf.Between(0.0, 1.0, 0.5, labels=self._types),
        }

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        """The recaptures, over those that would be expected if every tagged fish survived."""
        records = self.records[self.records["year"].isin(rough.years)]
        log_n = rough.log_n[rough.years.get_indexer(pd.Index(records["year"])), records["age"] - self.ages[0]]
        sums = (
            records.assign(most=records["exposure"] * np.exp(-log_n))
            .groupby("type")[["recaptured", "most"]]
            .sum()
        )
        return {
            "tag_survival": (sums["recaptured"] / sums["most"])
            .clip(upper=0.9)
            .reindex(self._types)
            .to_numpy()
        }

    def _columns(self, years: pd.Index, are_observed: bool) -> dict[str, np.ndarray]:
        frame = self._repeated.frame.reindex(years)
        return {str(name): x.to_numpy() for name, x in frame.items() if (name in self.series) == are_observed}

    def observed(self, sources: Sources) -> Mapping[str, Any]:
        years = sources.years
        is_outside = ~self._given.frame["release_year"].isin(years)
        for cause, is_left_out in (
            self._unusable | {"were released outside the model's years": is_outside}
        ).items():
            if is_left_out.any():
                first = self._given.place(int(is_left_out.argmax()))
                text = f"{is_left_out.sum()} row(s) of tags {cause}, and were left out. The first: {first}."
                sources.warnings.append(CodedWarning(Code.DATA_DROPPED, text))
        is_again = self._given.frame.duplicated(["release_year", "recapture_year", "year_class", "type"])
        if is_again.any():
            text = (
                f"{is_again.sum()} row(s) of tags have the years and the type of an earlier row, and are "
                f"taken as other fish. The first: {self._given.place(int(is_again.argmax()))}."
            )
            sources.warnings.append(CodedWarning(Code.DATA_DOUBTFUL, text))
        return self._columns(years, are_observed=True)

    def covariates(self, sources: Sources) -> Mapping[str, Any]:
        return self._columns(sources.years, are_observed=False)

    def shortened(self, data: pd.DataFrame, dropped_years: int) -> Mapping[str, Any]:
        """An assessment of that time would not have had the later recaptures."""
        records = self.records
        last_known = max(data.index[-1], records["recapture_year"].max() - dropped_years)
        later = records[records["recapture_year"] > last_known].groupby("column")["year"]
        return {str(name): data[name].mask(data.index.isin(years)) for name, years in later}

    def distributions(self, year: Year) -> Mapping[Any, Any]:
        def of_record(record: Any) -> Any:
            at = self._types.index(record.type)
            survival, ratio = year.model.tag_survival[at], year.model.tag_mean_over_variance[at]
            mean = record.exposure * (survival * np.exp(-year.log_n[record.age - self.ages[0]]))
            return _Recaptured(mean, ratio)

        return self._repeated.observation(year.row, of_record)
