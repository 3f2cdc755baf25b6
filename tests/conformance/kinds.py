"""The kinds of model that every property in this folder is tested on. A new kind of model adds a row to KINDS.

Each row has a model with every parameter fixed, one parameter to free, and a likelihood in that parameter which
shares no code with the package.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_dlm import (
    DGLM,
    DLM,
    MDLM,
    Conjugate,
    Cycle,
    Fourier,
    Holidays,
    Level,
    Logit,
    NormalStart,
    Prior,
    Regression,
    Seasonal,
    Trend,
)
from tests.conformance import likelihoods as dense

EARLIER, N, HORIZON = 36, 80, 60
STEPS = np.arange(N + HORIZON)
SMOOTH = 3 + np.sin(STEPS / 15) + 0.3 * np.cos(STEPS / 4)
LATE = (STEPS >= 60) * 1.0
BLIND_AT_08 = np.r_[0, 1, 1.8, np.sin(STEPS[3:] ** 2.0)]  # its first rows are those of a slope damped by 0.8
GAPS = np.where(STEPS % 8 == 6, 0, 0.1 + 2 * np.sin(STEPS**2.0) ** 2)  # some times repeat
TIMES = np.r_[np.arange(-EARLIER, 0), np.r_[GAPS[:N], np.ones(HORIZON)].cumsum()]
SIZES, ERRORS = 1.0 + STEPS % 5, 0.3 * (STEPS % 3)
CLOSED = ["2024-03-29", "2024-04-01", "2024-05-06", "2024-07-04"]
OPEN_DAYS = pd.date_range("2024-01-02", periods=len(TIMES), freq=pd.offsets.CustomBusinessDay(holidays=CLOSED))
FAIRS = {f"fair {k}": OPEN_DAYS[[EARLIER + 5 + 8 * k, EARLIER + 30 + 8 * k]] for k in range(8)}
# Each repeats every 20 steps, so that a filter finds in its first 20 the standardisation of all.
CONTROLS = {f"c{k}": k + k * np.sin(k * (STEPS % 20) ** 2.0) for k in range(1, 7)}
SHOPS = np.array(["north", "south", "west"])[STEPS**2 % 7 % 3]


def half_normal(sigma):
    return Prior("HalfNormal", sigma=sigma)


def uniform(lower, upper):
    return Prior("Uniform", lower=lower, upper=upper)


@dataclass(frozen=True, eq=False)
class Kind:
    name: str
    build: Callable  # from the unit of y to the model
    free: str
    prior: Prior
    loglik: Callable  # of y and the free parameter, up to a constant
    x: np.ndarray | None = None
    inputs: dict = field(default_factory=dict)  # other columns of X, of which se is in the units of y
    labels: pd.Index = field(default_factory=lambda: pd.RangeIndex(-EARLIER, N + HORIZON))
    missing: tuple = ()
    signal: Callable = lambda steps: 0.0  # adds to the flat states, which a simulation starts at zero
    rate: float | None = None  # of a count model, whose default start needs data to be near it
    refusals: dict = field(default_factory=dict)  # from a method to the way round that its error names
    has_filter: bool = True  # if not, it has latent variables, and a sampler of its own

    def __repr__(self):
        return self.name

    @property
    def model(self):
        return self.build(1.0)

    @property
    def X(self):
        columns = self.inputs | ({} if self.x is None else {"x": self.x})
        return pd.DataFrame(columns, self.labels[EARLIER:]) if columns else None

    @property
    def index(self):
        return self.labels[EARLIER : EARLIER + N]

    def simulate(self, seed):
        model = self.model if self.rate is None else self.model.replace(start=NormalStart(np.log(self.rate), 0.05))
        y = model.simulate(self.index, self.X, seed=seed).y.to_pandas() + self.signal(STEPS[:N])
        y.iloc[list(self.missing)] = np.nan
        return y.set_axis(self.index)

    @property
    def y(self):
        return self.simulate(0)

    @property
    def samplers(self):
        """The default first. NUTS on the models with latent variables has tests of its own, through observe."""
        return ["nutpie", "independence"] if self.has_filter else ["independence"]

    def fit(self, sampler=None):
        return self._fit(sampler or self.samplers[0])

    @cache  # noqa: B019  the rows live as long as the tests
    def _fit(self, sampler):
        model = self.model.replace(**{self.free: self.prior})
        if sampler == "independence":
            return model.fit(self.y, self.X, sampler=sampler, seed=1, progressbar=False)
        # One parameter alone gives few effective draws, and with 1,000 a chain R-hat often passes 1.01 by chance.
        return model.fit(self.y, self.X, draws=2500, target_accept=0.99, seed=1, progressbar=False)


NOT_CONSTANT = {"structure": "constant F, G and W"}
COUNTS = {"loo": "Use lfo", "mean_correction": "ffbs", "calibrate": "Free a parameter"}
NO_FILTER = dict.fromkeys(["filter", "coverage", "log_likelihood", "filtered_states"], "Use fit")
EXACT = {  # the options of each family, and the distribution of its counts given the signal
    "poisson": ({"exposure": "n"}, lambda s: stats.poisson(SIZES[:N, None] * np.exp(s))),
    "negative_binomial": ({"dispersion": 0.5}, lambda s: stats.nbinom(4, 4 / (4 + np.exp(s)))),
    "binomial": ({"trials": "n"}, lambda s: stats.binom(SIZES[:N, None].astype(int), special.expit(s))),
}

KINDS = [
    Kind(
        "level",
        lambda unit: DLM(Level(sigma=0.3 * unit), obs_sigma=unit),
        "level_sigma",
        half_normal(1),
        lambda y, sigma: dense.flat_prior(y, [dense.level(sigma)]),
    ),
    Kind(
        "trend and season",
        lambda unit: DLM(Trend(sigma=(0.3 * unit, 0.02 * unit)) + Seasonal(4, sigma=0.2 * unit), obs_sigma=unit),
        "seasonal_sigma",
        half_normal(1),
        lambda y, sigma: dense.flat_prior(y, [dense.trend(0.3, 0.02), dense.seasonal(4, sigma)]),
        signal=lambda steps: 0.5 * steps + 3 * (steps % 4),
    ),
    Kind(
        "slow harmonics",
        lambda unit: DLM(Level(sigma=0.1 * unit) + Fourier(52, 2, sigma=0), obs_sigma=unit),
        "level_sigma",
        half_normal(1),
        lambda y, sigma: dense.flat_prior(y, [dense.level(sigma), dense.wave(52), dense.wave(26)]),
    ),
    Kind(
        "smooth regressor",
        lambda unit: DLM(Level(sigma=0.2 * unit) + Regression("x"), obs_sigma=unit),
        "level_sigma",
        half_normal(1),
        lambda y, sigma: dense.flat_prior(y, [dense.level(sigma), dense.effect(SMOOTH)]),
        x=SMOOTH,
        signal=lambda steps: 2 * SMOOTH[steps],
        refusals=NOT_CONSTANT,
    ),
    Kind(
        "late dummy",
        lambda unit: DLM(Level(sigma=0.2 * unit) + Regression("x"), obs_sigma=unit),
        "level_sigma",
        half_normal(1),
        lambda y, sigma: dense.flat_prior(y, [dense.level(sigma), dense.effect(LATE)]),
        x=LATE,
        signal=lambda steps: -3 * LATE[steps],
        refusals=NOT_CONSTANT,
    ),
    Kind(
        "a normal prior on a coefficient",
        lambda unit: DLM(
            Level(sigma=0.2 * unit) + Regression("z", prior=Prior("Normal", mu=2 * unit, sigma=0.5 * unit)),
            obs_sigma=unit,
        ),
        "level_sigma",
        half_normal(1),
        lambda y, sigma: dense.with_effects(y - 2 * SMOOTH[:N], sigma, 0.5 * SMOOTH[:N, None]),
        inputs={"z": SMOOTH},
        refusals=NOT_CONSTANT,
    ),
    Kind(
        "a horseshoe",  # with its local scales fixed; tests/components/test_shrinkage.py frees them
        lambda unit: DLM(
            Level(sigma=0.2 * unit)
            + Regression(list(CONTROLS), prior="horseshoe", global_scale=0.5 * unit, slab_scale=unit, local_scale=1),
            obs_sigma=unit,
        ),
        "regression_global_scale",
        uniform(0.05, 2),
        lambda y, tau: dense.with_effects(y, 0.2, stats.zscore(pd.DataFrame(CONTROLS)[:N]) / np.hypot(1, 1 / tau)),
        inputs=CONTROLS,
        refusals=NOT_CONSTANT,
    ),
    Kind(
        "free damping",
        lambda unit: DLM(Trend(2, 0.8, sigma=(0, 0.5 * unit)) + Regression("x"), obs_sigma=unit),
        "trend_damping",
        uniform(0.2, 1),
        lambda y, damping: dense.flat_prior(y, [dense.trend(0, 0.5, damping), dense.effect(BLIND_AT_08)]),
        x=BLIND_AT_08,
        refusals=NOT_CONSTANT,
    ),
    Kind(
        "drift",
        lambda unit: DLM(Trend(2, 0.6, drift=True, sigma=(0.2 * unit, 0.5 * unit)), obs_sigma=unit),
        "trend_damping",
        uniform(0.05, 0.95),
        lambda y, damping: dense.with_drift(y, 0.2, 0.5, damping),
        signal=lambda steps: 0.5 * steps,
    ),
    Kind(
        "free period",
        lambda unit: DLM(Trend(sigma=0) + Cycle(16, 1, sigma=0), obs_sigma=unit),
        "cycle_period",
        uniform(10, 30),
        lambda y, period: dense.flat_prior(y, [dense.trend(0, 0), dense.wave(period)]),
        signal=lambda steps: np.sin(2 * np.pi * steps / 16),
    ),
    Kind(
        "discounts",
        lambda unit: DLM(Level(discount=0.85) + Seasonal(4, discount=0.95), obs_sigma=unit),
        "level_discount",
        uniform(0.4, 1),
        lambda y, delta: dense.discounted(y, [dense.level(0), dense.seasonal(4, 0)], [delta, 0.95]),
    ),
    Kind(
        "discounts and a late dummy",
        lambda unit: DLM(Level(discount=0.85) + Regression("x", discount=0.95), obs_sigma=unit),
        "level_discount",
        uniform(0.4, 1),
        lambda y, delta: dense.discounted(y, [dense.level(0), dense.effect(LATE)], [delta, 0.95]),
        x=LATE,
        refusals=NOT_CONSTANT,
    ),
    Kind(
        "learnt V",
        lambda unit: DLM(Level(sigma=0.3 * unit), obs_variance=Conjugate(4, unit**2)),
        "level_sigma",
        half_normal(1),
        lambda y, sigma: dense.flat_prior(y, [dense.level(sigma)], n0=4),
    ),
    Kind(
        "discounted V",
        lambda unit: DLM(Level(sigma=0.3 * unit), obs_variance=Conjugate(20, unit**2, 0.95)),
        "level_sigma",
        half_normal(1),
        lambda y, sigma: dense.drifting_variance(y, [dense.level(sigma)], 20, 0.95),
        refusals={"mean_correction": "ffbs"},
    ),
    Kind(
        "gaps",
        lambda unit: DLM(Trend(sigma=(0.3 * unit, 0.02 * unit)) + Seasonal(4, sigma=0.2 * unit), obs_sigma=unit),
        "seasonal_sigma",
        half_normal(1),
        lambda y, sigma: dense.flat_prior(y, [dense.trend(0.3, 0.02), dense.seasonal(4, sigma)]),
        missing=(0, 1, 3, *range(30, 42), 55, 79),
    ),
    Kind(
        "uneven times, weights and known errors",
        lambda unit: DLM(Trend(sigma=(0, 0.2 * unit)), obs_sigma=unit, time_unit=1, weights="n", known_sigma="se"),
        "trend_slope_sigma",
        half_normal(1),
        lambda y, sigma: dense.spline(y, sigma, (1 / SIZES + ERRORS**2)[:N]),
        inputs={"n": SIZES, "se": ERRORS},
        labels=pd.Index(TIMES),
        refusals=NOT_CONSTANT,
    ),
    Kind(
        "a discount at uneven times",
        lambda unit: DLM(Level(discount=0.99), obs_sigma=unit, time_unit=0.1),
        "level_discount",
        uniform(0.93, 1),
        lambda y, discount: dense.discounted_level(y, discount**10),
        labels=pd.Index(TIMES),
        refusals=NOT_CONSTANT,
    ),
    Kind(
        "calendar, holidays and categories",
        lambda unit: DLM(
            Level(sigma=0.2 * unit)
            + Seasonal("week", sigma=0)
            + Holidays(FAIRS, sigma=0.6 * unit)
            + Regression("shop"),
            obs_sigma=0.3 * unit,
        ),
        "holidays_sigma",
        half_normal(1),
        lambda y, sigma: dense.with_dummies(y, 0.2, [y.index.day_of_week, SHOPS[:N]], FAIRS.values(), sigma, 0.3),
        inputs={"shop": SHOPS},
        labels=OPEN_DAYS,
        refusals=NOT_CONSTANT,
    ),
    *(
        Kind(
            f"{size} counts",
            lambda unit: DGLM(Level(discount=0.95)),
            "level_discount",
            uniform(0.4, 1),
            dense.poisson_level,
            rate=rate,
            refusals=COUNTS,
        )
        for size, rate in (("large", 10_000), ("small", 3))
    ),
    Kind(
        "logs",
        lambda unit: DLM(Level(sigma=0.03), obs_sigma=0.1, transform="log"),
        "level_sigma",
        uniform(0, 0.15),
        lambda y, sigma: dense.flat_prior(10 * np.log(y), [dense.level(10 * sigma)]),
    ),
    Kind(
        "logits",
        lambda unit: DLM(Level(sigma=0.15), obs_sigma=0.5, transform=Logit(0, 100 * unit)),
        "level_sigma",
        uniform(0, 0.75),
        lambda y, sigma: dense.flat_prior(2 * special.logit(y / 100), [dense.level(2 * sigma)]),
    ),
    Kind(
        "Student-t noise and shocks",
        lambda unit: DLM(Level(sigma=0.3 * unit, dof=3), obs_sigma=unit, obs_dof=4),
        "obs_sigma",
        uniform(0.3, 2),
        dense.student_level,
        missing=(20, 21),
        refusals=NO_FILTER
        | dict.fromkeys(["loglik", "mle", "profile"], "Use fit")
        | {"structure": "Leave out each dof", "forecast(origin=)": "use backtest"},
        has_filter=False,
    ),
    *(
        Kind(
            f"exact {family}",
            lambda unit, family=family, options=options: DGLM(Level(sigma=0.12), family, method="exact", **options),
            "level_sigma",
            uniform(0.05, 0.6),
            partial(dense.count_level, given_signal=given_signal),
            inputs={"n": SIZES} if family != "negative_binomial" else {},
            rate=1 if family == "binomial" else 5,
            refusals=NO_FILTER | {"mean_correction": "ffbs"},
            has_filter=False,
        )
        for family, (options, given_signal) in EXACT.items()
    ),
]
FILTERED = [kind for kind in KINDS if kind.has_filter]
NORMAL = [kind for kind in FILTERED if kind.rate is None and kind.model.transform is None]
# The other properties of several series are in test_several_series.py, as their results have a further dim.
SEVERAL = Kind(
    "several series",
    lambda unit: MDLM(Regression("x"), shared=Level(sigma=0.3), obs_variance=[[1, 0.5], [0.5, 2]]),
    "shared_level_sigma",
    uniform(0.05, 1),
    None,
    x=np.cos(STEPS**2.0),
    missing=(20,),
)
