"""An advice sheet's tables as rounded text, for the terminal and for the page."""

from collections.abc import Callable, Mapping

import pandas as pd

from ssfilter.fisheries.catch_advice.rounding import (
    amount_text,
    change_text,
    rate_text,
    risk_text,
    value_text,
)

#: For each column, its heading and how its numbers are written.
_COLUMNS: Mapping[str, tuple[str, Callable[[float], str]]] = {
    "recruits": ("Recruits", amount_text),
    "catch": ("Catch", amount_text),
    "landings": ("Landings", amount_text),
    "discards": ("Discards", amount_text),
    "fbar": ("F", rate_text),
    "fbar_landings": ("F landings", rate_text),
    "fbar_discards": ("F discards", rate_text),
    "ssb": ("SSB", amount_text),
    "ssb_change": ("SSB change", change_text),
    "tac_change": ("TAC change", change_text),
    "advice_change": ("Advice change", change_text),
    "catch_change": ("Catch change", change_text),
    "risk": ("Risk", risk_text),
}
_OF_DISCARDING = ("landings", "discards", "fbar_landings", "fbar_discards")


def has_discards(table: pd.DataFrame) -> bool:
    return "discards" in table and bool((table["discards"].fillna(0) != 0).any())


def rounded_table(table: pd.DataFrame, intervals: bool = False) -> pd.DataFrame:
    """Its known columns that have values. Landings and discards are left out if nothing is discarded.

    With `intervals`, a column that has them gives pairs of texts, which a page shows one under the other.
    """
    left_out = () if has_discards(table) else _OF_DISCARDING
    shown = {}
    for name, (heading, as_text) in _COLUMNS.items():
        if name not in table or table[name].isna().all() or name in left_out:
            continue
        shown[heading] = [as_text(value) for value in table[name]]
        if intervals and f"{name}_low" in table and name not in _OF_DISCARDING:
            ends = zip(table[f"{name}_low"], table[f"{name}_high"], strict=True)
            below = [f"{as_text(low)} to {as_text(high)}" if low < high else "" for low, high in ends]
            shown[heading] = list(zip(shown[heading], below, strict=True))  # type: ignore[arg-type]
    return pd.DataFrame({heading: pd.Series(cells, table.index, object) for heading, cells in shown.items()})


def shown_options(options: pd.DataFrame, year: int, intervals: bool = False) -> pd.DataFrame:
    """With the years in the headings, and a mark on each option that cannot be reached."""
    years = {"Catch": f"Catch {year}", "F": f"F {year}", "SSB": f"SSB {year + 1}"}
    names = [x if is_feasible else f"{x} (out of reach)" for x, is_feasible in options["feasible"].items()]
    return rounded_table(options, intervals).rename(columns=years).set_axis(pd.Index(names, name="Option"))


def shown_by_fleet(options: pd.DataFrame) -> pd.DataFrame | None:
    """By option and fleet. None if only one fleet fishes."""
    fleets = [name.removeprefix("catch[")[:-1] for name in options.columns if name.startswith("catch[")]
    if not fleets:
        return None
    feasible = options[options["feasible"]]
    rows = {
        (option, fleet): {name: row[f"{name}[{fleet}]"] for name in ("catch", "fbar", *_OF_DISCARDING)}
        for option, row in feasible.iterrows()
        for fleet in fleets
    }
    return rounded_table(pd.DataFrame.from_dict(rows, orient="index").rename_axis(["Option", "Fleet"]))


def shown_by_year(by_year: pd.DataFrame, year: int, intervals: bool = False) -> pd.DataFrame | None:
    """The options that have targets for several years. None if none has."""
    table = by_year.reset_index()
    last_year = table.groupby("option")["year"].transform("max")
    table = table[(last_year > year + 1) & (table["year"] >= year)]
    if table.empty:
        return None
    # The year after the last target is there for its SSB.
    fishery = table.filter(regex="^(catch|landings|discards|fbar)").columns
    table[fishery] = table[fishery].mask(table["year"] == last_year[table.index], axis=0)
    return rounded_table(table.set_index(["option", "year"]).rename_axis(["Option", "Year"]), intervals)


def shown_assumptions(assumptions: pd.DataFrame) -> pd.DataFrame:
    rows = assumptions.reset_index().to_dict("records")
    return pd.DataFrame(
        {
            "Value": [value_text(row["quantity"], row["value"]) for row in rows],
            "Basis": list(assumptions["basis"]),
        },
        pd.Index([f"{_COLUMNS[row['quantity']][0]} {row['year']}" for row in rows], name="Assumption"),
    )


def shown_status(status: pd.DataFrame, estimates: bool = False) -> pd.DataFrame:
    """A row for each point, and a column for each year. A page can show the `estimates` under the words."""
    years = sorted(set(status.index.get_level_values("year")))
    rows: dict[str, dict[object, object]] = {}
    for row in status.reset_index().to_dict("records"):
        quantity, word = row["quantity"], row["status"] if row["is_within_limit"] else row["status"].upper()
        blank: dict[object, object] = {
            "Point": value_text(quantity, row["value"]),
            **dict.fromkeys(years, ""),
        }
        cells = rows.setdefault(f"{_COLUMNS[quantity][0]} against {row['point']}", blank)
        cells[row["year"]] = (word, value_text(quantity, row["estimate"])) if estimates else word
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Status")


def shown_engines(engines: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([engines["grade"].rename("Grade"), rounded_table(engines)], axis=1).rename_axis("Engine")
