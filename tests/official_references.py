"""The assessments that ICES runs, and SAM's options one at a time, each with SAM's own fit."""

import json

from ssfilter.fisheries import read_stock

STOCKS = [
    *("blue-whiting", "saithe", "norwegian-herring-2024", "baltic-herring", "north-sea-cod-2021", "mackerel"),
    *("arctic-haddock", "baltic-herring-fleets", "north-sea-herring-components"),
]
OPTIONS = [
    *("cod-biology", "cod-estimated-first-year", "cod-extra-sd", "cod-mean-numbers", "cod-mortality-process"),
    *("cod-recruit-ar1", "cod-recruit-levels", "cod-separable-f", "cod-unstructured"),
    *("cod-unstructured-proportions", "herring-ricker", "saithe-index-of-fbar", "saithe-index-with-power"),
]
OPTIONS_OF = {
    "cod": "stocks/north-sea-cod",
    "herring": "stocks/north-sea-herring",
    "saithe": "official-stocks/saithe",
}
OUR_NAMES = {"first estimated F correlation": "f_correlation[catch_2]"}
#: SAM 0.12.0's forecast, with the folder's advice.toml; and its equilibrium with Ricker's curve.
BLUE_WHITING_OPTIONS = {
    "F = 0": {"fbar": 0, "catch": 0, "ssb": 4_774_541, "ssb_low": 2_680_867, "ssb_high": 8_077_263},
    "F of 0.32": {"fbar": 0.32, "catch": 847_540, "catch_low": 624_959, "catch_high": 1_141_313}
    | {"ssb": 3_927_446, "ssb_low": 2_035_755, "ssb_high": 7_033_642},
    "Same catch": {"fbar": 0.614, "catch": 1_447_019}
    | {"ssb": 3_344_959, "ssb_low": 1_636_301, "ssb_high": 6_254_482},
    "Down to the trigger": {"fbar": 1.524, "catch": 2_638_035, "ssb": 2_250_000},
}
HERRING_EQUILIBRIUM = {"fmsy": 0.50390, "msy": 759_326, "bmsy": 1_704_030, "f35spr": 0.44800, "f01": 0.33309}


def reference(shared, name):
    """The stock, its configuration, the parameters that SAM held, and SAM's fit."""
    if name in STOCKS:
        folder, config = shared / "official-stocks" / name, None
        file = folder / "expected/model.json"
    else:
        folder, config = (
            shared / OPTIONS_OF[name.partition("-")[0]],
            shared / f"official-stocks/options/{name}.cfg",
        )
        file = config.with_suffix(".json")
    expected = json.loads(file.read_text())
    fix = {OUR_NAMES.get(theirs, theirs): value for theirs, value in expected.get("fixed", {}).items()}
    return read_stock(folder), config, fix, expected


def largest_difference(fit, expected, name, column="estimate"):
    """Relative, over the years."""
    assert fit.derived[name].index.tolist() == expected["years"]
    return abs(fit.derived[name][column] / expected[name][column] - 1).max()
