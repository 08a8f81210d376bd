"""A stock fished for many years under the advice rule, in plain NumPy, to check the compiled simulation.

It shares no code with that. It takes a stock of one fleet, and the public tables of its fit.
"""

import numpy as np

from ssfilter import fisheries

SHAPES = {
    "hockey-stick": lambda ssb, b: np.minimum(ssb, b),
    "ricker": lambda ssb, b: ssb * np.exp(-ssb / b),
    "beverton-holt": lambda ssb, b: ssb / (1 + ssb / b),
}


class ClosedLoop:
    """Each run has the best of three curves for its own bootstrap sample, as in ICES's eqsim."""

    def __init__(self, stock, fit, runs, seed):
        self.rng, self.runs, tables = np.random.RandomState(seed), runs, fisheries.tables(fit)
        last = tables.catch.index[-1]
        f = tables.fishing_mortality["estimate"].unstack().loc[last - 9 : last]
        self.lag, self.start = f.columns[0], tables.numbers["estimate"][last].to_numpy()
        self.selection = f.div(tables.fbar["estimate"][f.index], axis=0).to_numpy()

        def recent(table):
            return np.zeros(f.shape) if table is None else table.loc[f.index, f.columns].to_numpy()

        self.m, self.before = recent(stock.natural_mortality), recent(stock.f_before_spawning)
        self.catch_weight = recent(stock.catch_weight)
        survival = np.exp(-self.m * recent(stock.m_before_spawning))
        self.spawning = recent(stock.maturity) * recent(stock.stock_weight) * survival
        recruits = tables.recruits["estimate"].loc[:last].to_numpy()[self.lag :]
        self.curves = self.bootstrap(tables.ssb["estimate"].to_numpy()[: recruits.size], np.log(recruits))

    def bootstrap(self, ssb, log_recruits):
        """By run: the form, a, b, and the sd and autocorrelation of the residuals."""
        tried = [(0, b) for b in np.linspace(ssb.min(), ssb.max(), 300)]
        tried += [(1, b) for b in np.geomspace(ssb.max() / 50, ssb.max() * 1000, 300)]
        tried += [(2, b) for b in np.geomspace(ssb.min() / 1000, ssb.max() * 1000, 300)]
        shapes = list(SHAPES.values())
        log_a = np.array([log_recruits - np.log(shapes[form](ssb, b)) for form, b in tried])
        curves = []
        for _ in range(self.runs):
            sample = log_a[:, self.rng.randint(ssb.size, size=ssb.size)]
            best = sample.var(axis=1).argmin()
            correlation = np.corrcoef(log_a[best, 1:], log_a[best, :-1])[0, 1]
            form, b = tried[best]
            curves.append((form, np.exp(sample[best].mean()), b, sample[best].std(), correlation))
        return np.transpose(curves)

    def run(self, fbar, trigger=0.0):
        """The SSB and the catch of the last 50 of 200 years, by year and run."""
        rng, (form, a, b, sd, rho) = self.rng, self.curves
        numbers, f = np.tile(self.start, (self.runs, 1)), np.full(self.runs, fbar)
        residual, error = rng.randn(self.runs), np.zeros(self.runs)
        ssbs, catches = [], []

        def recruits(ssb):
            expected = np.choose(form.astype(int), [shape(ssb, b) for shape in SHAPES.values()])
            return a * expected * np.exp(sd * residual.clip(-3, 3))

        for year in range(200):
            residual = rho * residual + np.sqrt(1 - rho**2) * rng.randn(self.runs)
            error = 0.423 * error + 0.212 * rng.randn(self.runs)
            biology, selection = (
                rng.randint(10, size=self.runs),
                self.selection[rng.randint(10, size=self.runs)],
            )
            if year >= self.lag:
                numbers[:, 0] = recruits(ssbs[-self.lag]) if self.lag else 0.0
            at_spawning, exposed = numbers * self.spawning[biology], selection * self.before[biology]
            seen = (at_spawning * np.exp(-f[:, None] * exposed)).sum(axis=1)
            f = fbar * np.exp(error) * (np.minimum(seen / trigger, 1) if trigger else 1)
            ssbs.append((at_spawning * np.exp(-f[:, None] * exposed)).sum(axis=1))
            if not self.lag:
                numbers[:, 0] = recruits(ssbs[-1])
            z = f[:, None] * selection + self.m[biology]
            deaths = numbers * (1 - np.exp(-z))
            catches.append((deaths * (1 - self.m[biology] / z) * self.catch_weight[biology]).sum(axis=1))
            survivors = numbers - deaths
            numbers = np.column_stack([numbers[:, 0], survivors[:, :-2], survivors[:, -2:].sum(axis=1)])
        return np.array(ssbs[-50:]), np.array(catches[-50:])
