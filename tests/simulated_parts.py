"""Stocks with each optional part of the stock model, and a known truth. No code is shared with the model."""

import numpy as np
import pandas as pd
from scipy import special

from ssfilter.fisheries import CatchFleet, Stock, Survey

YEARS, AGES = 50, 5
TIME, AGE = np.arange(YEARS), np.arange(AGES)
FIELD_SD, FIELD_LINKS = 0.5, {"year": 8.0, "cohort": 4.0, "oldest": 10.0}


def ar1(correlation, size):
    return correlation ** abs(np.subtract.outer(np.arange(size), np.arange(size)))


def field(rng, links):
    """From its whole precision, over the table's years and ten more."""
    cells = np.arange((YEARS + 10) * AGES).reshape(-1, AGES)
    neighbours = {
        "year": (cells[:-1], cells[1:]),
        "cohort": (cells[:-1, :-1], cells[1:, 1:]),
        "oldest": (cells[:-1, -1], cells[1:, -1]),
    }
    precision = np.eye(cells.size)
    for name in links:
        for pair in zip(*(ends.ravel() for ends in neighbours[name]), strict=True):
            precision[np.ix_(pair, pair)] += FIELD_LINKS[name] * np.array([[1, -1], [-1, 1]])
    drawn = np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal(cells.size))
    return FIELD_SD * drawn.reshape(-1, AGES)[:YEARS]


class Simulation:
    """Call any methods that change the dynamics, then `run`, then any that change the data, and `stock`.

    Each sets its part of `config`, and puts its parameters in `truth`.
    """

    def __init__(self, seed, first_age=1):
        self.rng, self.first_age = np.random.RandomState(seed), first_age
        self.config = {"fbar_ages": [first_age + 1, first_age + 3], "numbers": {}, "surveys": {"spring": {}}}
        self.truth = {"recruit_sd": 0.3}
        weight = (0.2 + 0.6 * AGE**0.8) * np.ones((YEARS, 1))
        self.biology = {
            "natural_mortality": (0.2 + 0.2 * np.exp(-AGE)) * np.ones((YEARS, 1)),
            "maturity": np.minimum(AGE / 3, 1) * np.ones((YEARS, 1)),
            "stock_weight": weight,
            "catch_weight": 1.1 * weight,
        }
        self.tables, self.more, self.shifts, self.survival_sd = {}, {}, (0, 0), 0.1
        self.fs = {"catch": self.random_walk(0.35, ar1(0.7, AGES - 1))}
        self.log_recruits = lambda t, last, ssb: last

    def random_walk(self, level, correlation):
        steps = 0.08 * self.rng.standard_normal((YEARS, AGES - 1)) @ np.linalg.cholesky(correlation).T
        walk = steps.cumsum(axis=0)
        return level * np.exp(walk - walk.mean(axis=0))[:, np.minimum(AGE, AGES - 2)]

    def table(self, values):
        return pd.DataFrame(values, 1950 + TIME, self.first_age + AGE[: values.shape[1]])

    def seen(self, values, sd):
        return values * np.exp(sd * self.rng.standard_normal(values.shape))

    # The dynamics.

    def levels(self):
        self.log_recruits = lambda t, last, ssb: np.log(1500 if t <= 19 else 600 if t <= 34 else 2500)
        self.config["numbers"] |= {"recruitment": "constant", "recruit_breaks": [1969, 1984]}
        levels = {"to 1969": 1500, "from 1970": 600, "from 1985": 2500}
        self.truth |= {f"recruit_level[{period}]": level for period, level in levels.items()}

    def autoregressive(self):
        self.log_recruits = lambda t, last, ssb: np.log(1500) + 0.4 * (last - np.log(1500))
        self.config["numbers"]["recruitment"] = "ar1"
        self.truth |= {"recruit_level": 1500, "recruit_persistence": 0.4}

    def hockey_stick(self):
        self.fs["catch"] *= np.where((TIME > 12) & (TIME < 25), 2.6, 0.6)[:, None]
        self.log_recruits = lambda t, last, ssb: np.log(1500 * min(1, ssb / 600))
        self.config["numbers"]["recruitment"] = "hockey-stick"
        self.truth |= {"recruit_plateau": 1500, "recruit_breakpoint": 600}

    def power_curve(self):
        self.log_recruits = lambda t, last, ssb: np.log(1500 * (ssb / 1000) ** 0.4)
        self.truth |= {"typical_recruits": 1500, "exponent": 0.4}

    def centres(self, recruits, survivors):
        self.levels()
        self.truth["recruit_sd"], self.survival_sd = 0.8, 0.3
        self.shifts = [{"mean": -0.5, "mode": 1.0}[centre] for centre in (recruits, survivors)]
        self.config["numbers"] |= {"expected_recruits": recruits, "expected_survivors": survivors}
        self.truth |= {
            f"survival_sd[{self.first_age + 1}]": 0.3,
            f"catchability[spring,{self.first_age}]": 0.01,
        }

    def first_year(self):
        self.config["numbers"]["first_year"] = "estimated"
        self.truth |= {f"first_numbers[{self.first_age + age}]": 1500 * np.exp(-0.5 * age) for age in (0, 3)}

    def parallel_f(self):
        self.fs["catch"] = self.random_walk(0.35, 0.99 + 0.01 * np.eye(AGES - 1))
        self.config["fishing"] = {"correlation": "parallel"}
        self.truth[f"f_sd[{self.first_age}]"] = 0.08

    def separable_f(self):
        constants, selection, level, log_f = np.array([-0.3, 0.0, 0.15]), np.array([-0.6, 0, 0.3]), -1.0, []
        for _ in TIME:
            selection = constants + 0.5 * selection + 0.15 * self.rng.standard_normal(3)
            level = -0.5 + 0.5 * level + 0.2 * self.rng.standard_normal()
            log_f.append(np.append(selection, -selection.sum()) + level)
        self.fs["catch"] = np.exp(log_f)[:, np.minimum(AGE, AGES - 2)]
        self.config["fishing"] = {"correlation": "separable"}
        self.truth |= {"selection_persistence": 0.5, "selection_sd": 0.15, "f_level_sd": 0.2}
        self.truth |= {f"selection_constant[{self.first_age}]": -0.3, "f_level_persistence": 0.5}

    def two_fleets(self):
        self.fs = {"trawl": self.random_walk(0.25, ar1(0.7, AGES - 1))}
        self.fs["nets"] = self.random_walk(0.15, np.eye(AGES - 1)) * (AGE > 0)
        self.config["fleets"] = {"trawl": {}, "nets": {"fishing": {"correlation": "independent"}}}
        self.truth |= {
            f"observation_sd[trawl,{self.first_age}]": 0.15,
            f"f_sd[nets,{self.first_age + 1}]": 0.08,
        }

    def process(self, kind, links=("year", "cohort")):
        if kind == "maturity":
            self.biology[kind] = special.expit(AGE - 1.5 + field(self.rng, links))
            table = self.rng.beta(200 * self.biology[kind], 200 * (1 - self.biology[kind]))
            self.truth |= {
                "maturity_precision": 200,
                f"maturity_level[{self.first_age + 1}]": special.expit(-0.5),
            }
        else:
            self.truth |= {f"{kind}_level[{self.first_age + 2}]": self.biology[kind][0, 2]}
            self.truth[f"{kind}_error_sd[{self.first_age}]"] = 0.08
            self.biology[kind] = self.biology[kind] * np.exp(field(self.rng, links))
            table = self.seen(self.biology[kind], 0.08)
        table[[3, 4, 20], 1:3] = np.nan
        self.tables[kind] = self.table(table)
        self.config.setdefault("biology", {})[kind] = {"process": True, "link_oldest_age": "oldest" in links}
        self.truth |= {f"{kind}_sd": FIELD_SD, f"{kind}_link[year]": FIELD_LINKS["year"]}

    def run(self):
        self.f = sum(self.fs.values())
        self.z = self.f + self.biology["natural_mortality"]
        spawning = np.exp(-0.3 * self.z) * self.biology["maturity"] * self.biology["stock_weight"]
        sds = np.array([self.truth["recruit_sd"], *[self.survival_sd] * (AGES - 1)])
        noise = np.exp(sds * self.rng.standard_normal((YEARS, AGES)))
        shift = np.exp(sds**2 * np.repeat(self.shifts, [1, AGES - 1]))
        n, ssb = np.zeros((YEARS, AGES)), np.zeros(YEARS)
        n[0] = 1500 * np.exp(-0.5 * AGE) * noise[0]
        for t in TIME:
            if t:
                n[t, 1:] = (n[t - 1] * np.exp(-self.z[t - 1]))[:-1]
                n[t, -1] += n[t - 1, -1] * np.exp(-self.z[t - 1, -1])
                n[t] *= shift * noise[t]
                ssb[t] = n[t] @ spawning[t]  # without the recruits, for those of age 0
                log_recruits = self.log_recruits(t, np.log(n[t - 1, 0]), ssb[max(t - self.first_age, 0)])
                n[t, 0] = np.exp(log_recruits) * shift[0] * noise[t, 0]
            ssb[t] = n[t] @ spawning[t]
        self.n, self.ssb, self.present = n, ssb, n * np.exp(-0.5 * self.z)
        self.caught = {name: n * f * (1 - np.exp(-self.z)) / self.z for name, f in self.fs.items()}
        self.catches = {name: self.table(self.seen(caught, 0.15)) for name, caught in self.caught.items()}
        self.surveys = {"spring": self.table(self.seen(0.01 * self.present, 0.2))}
        return self

    # The data.

    def _spring(self, errors):
        self.surveys["spring"] = self.table(0.01 * self.present * np.exp(errors))
        return self.config["surveys"]["spring"]

    def cvs(self):
        cvs = self.rng.uniform(0.05, 0.6, (YEARS, AGES))
        self._spring(1.5 * np.sqrt(np.log1p(cvs**2)) * self.rng.standard_normal(cvs.shape))
        self.more["cvs"] = {"spring": self.table(cvs)}
        self.truth[f"observation_sd[spring,{self.first_age}]"] = 1.5

    def variances(self):
        variances = np.where(TIME[:, None] < 20, 0.5, np.nan) * np.ones(AGES)
        sds = np.sqrt(np.nan_to_num(variances, nan=0.15**2))
        self.catches["catch"] = self.table(self.seen(self.caught["catch"], sds))
        self.more["weights"] = {"catch": self.table(variances)}
        self.config["catch"] = {"weights_are_variances": True}
        self.truth[f"observation_sd[catch,{self.first_age}]"] = 0.15

    def variance_link(self):
        sds = np.sqrt(np.log1p(0.1 * (0.01 * self.present) ** (0.4 - 1)))
        self._spring(sds * self.rng.standard_normal(sds.shape))["variance_power"] = "all"
        first = f"[spring,{self.first_age}]"
        self.truth |= {f"observation_sd{first}": 0.1, f"variance_power{first}": 0.4}

    def extra_sds(self):
        sds = np.where((TIME[:, None] < 15) & (AGE < 3), 0.8, 0.2)
        groups = [f"{self.first_age}-{self.first_age + 2} as early"]
        self._spring(sds * self.rng.standard_normal(sds.shape))["extra_sd"] = {"1950-1964": groups}
        self.truth[f"extra_sd[spring,1950,{self.first_age}]"] = 4.0

    def unstructured(self):
        signs = np.array([1, -1, 1, 1, -1])
        root = np.linalg.cholesky(ar1(0.6, AGES) * np.outer(signs, signs))
        self._spring(0.3 * self.rng.standard_normal((YEARS, AGES)) @ root.T)["correlation"] = "unstructured"
        a = self.first_age
        self.truth |= {f"partial_correlation[spring,{a}-{a + k}]": x for k, x in ((1, -0.6), (2, 0.36))}

    def proportions(self):
        errors = np.column_stack([0.25 * self.rng.standard_normal((YEARS, AGES - 1)), np.zeros(YEARS)])
        shares = special.softmax(np.log(self.present) + errors, axis=1)
        totals = self.seen(0.01 * self.present.sum(axis=1), 0.4)
        self.surveys["spring"] = self.table(shares * totals[:, None])
        self.surveys["spring"].iloc[::6, -1] = np.nan
        self.config["surveys"]["spring"]["proportions"] = True
        self.truth |= {"total_sd[spring]": 0.4, f"observation_sd[spring,{self.first_age}]": 0.25}

    def _index(self, name, kind, values, **settings):
        self.surveys[name] = pd.Series(values, 1950 + TIME).dropna()
        self.config["surveys"][name] = {"kind": kind, **settings}

    def indices(self):
        exploitable = (self.f * self.present * self.biology["catch_weight"]).sum(axis=1) / self.f.sum(axis=1)
        self._index("lpue", "exploitable-biomass", self.seen(0.5 * exploitable**0.7, 0.05), power="all")
        self._index("count", "total-numbers", self.seen(0.2 * self.present.sum(axis=1), 0.1))
        self._index("days", "fbar", self.seen(300 * self.f[:, 1:4].mean(axis=1), 0.1))
        self.truth |= {"catchability_power[lpue]": 0.7, "catchability[count]": 0.2, "catchability[days]": 300}

    def years_without_ages(self):
        shares = np.array([0.2, 0.6, 1, 1, 1])
        self.more |= {"landed_share": shares, "landed_weight": 1.2 * self.biology["catch_weight"][0]}
        weights = self.catches["catch"] * self.biology["catch_weight"]
        self._index(
            "total", "reported-catch", np.where((TIME >= 15) & (TIME < 25), weights.sum(axis=1), np.nan)
        )
        self._index("landed", "reported-landings", np.where(TIME >= 42, 1.2 * weights @ shares, np.nan))
        self.catches["catch"].iloc[np.r_[15:25, 42:YEARS]] = np.nan
        self.truth[f"observation_sd[catch,{self.first_age}]"] = 0.15

    def sum_of_fleets(self):
        self.more["catch_sum"] = sum(self.catches.values()).iloc[:12]
        self.catches = {name: catch.iloc[12:] for name, catch in self.catches.items()}

    def tags(self):
        rows = []
        for t in range(20, 44):
            for age in (2, 4, 6):  # the last is older than the model's oldest
                for lag, (kind, survival, ratio) in enumerate([("steel", 0.4, 0.7), ("rfid", 0.15, 0.3)] * 2):
                    mean = 2e5 * 50 * survival / (1000 * self.n[t, min(age, AGES - 1)])
                    found = self.rng.negative_binomial(mean * ratio / (1 - ratio), ratio)
                    year_class = 1950 + t - age - self.first_age
                    rows.append((1950 + t, 1951 + t + lag, year_class, 2e3, 5000, found, kind))
        names = ["ReleaseY", "RecaptureY", "Yearclass", "Nscan", "R", "r", "Type"]
        self.more["tags"] = pd.DataFrame(rows, columns=names)
        self.truth |= {
            "tag_survival[steel]": 0.4,
            "tag_survival[rfid]": 0.15,
            "tag_mean_over_variance[rfid]": 0.3,
        }

    def components(self):
        steps = self.rng.standard_normal((YEARS, 2)) @ np.linalg.cholesky(ar1(0.4, 2)).T * [0.3, 0.15]
        shares = special.softmax(np.column_stack([np.zeros(YEARS), steps.cumsum(axis=0)]), axis=1)
        for k, (name, periods) in enumerate(
            {"north": [0.2, 0.5, 0.3], "bank": [1.0], "south": [0.8, 0.2]}.items()
        ):
            larvae = self.seen(3 * (self.ssb * shares[:, k])[:, None] * periods, 0.15)
            self.surveys[name] = pd.DataFrame(larvae, 1950 + TIME).iloc[8:]
            self.config["surveys"][name] = {"kind": "component", "catchability": "all as larvae"}
        self.truth |= {"component_sd[bank]": 0.3, "component_sd[south]": 0.15, "component_correlation": 0.4}
        self.truth |= {"period_ratio[north,1]": 2.5, "period_ratio[south,1]": 0.25, "catchability[north]": 3}

    def stock(self):
        tables = {kind: self.table(values) for kind, values in self.biology.items()} | self.tables
        fleets = []
        if "catch" not in self.catches:
            weights = {"trawl": None, "nets": 1.3 * tables["catch_weight"]}
            fleets = [CatchFleet(name, catch, weights[name]) for name, catch in self.catches.items()]
        return Stock(
            catch=self.catches.get("catch"),
            fleets=fleets,
            surveys=[Survey(name, index, 0.5) for name, index in self.surveys.items()],
            f_before_spawning=0.3,
            m_before_spawning=0.3,
            config=self.config,
            truth=pd.DataFrame({"ssb": self.ssb, "fbar": self.f[:, 1:4].mean(axis=1)}, 1950 + TIME),
            **tables,
            **self.more,
        )


def simulated(seed, dynamics=(), data=(), first_age=1):
    """A `Simulation` after these methods. Each is a name, or a tuple of a name and its arguments."""
    simulation = Simulation(seed, first_age)
    for step in (*dynamics, "run", *data):
        name, *arguments = (step,) if isinstance(step, str) else step
        getattr(simulation, name)(*arguments)
    return simulation
