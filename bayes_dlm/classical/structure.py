"""What a constant model does in the long run, and the simpler models that do the same."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn
from bayes_dlm.components.component import Piece
from bayes_dlm.components.labelled import by_name, in_order
from bayes_dlm.components.specification import Specification, layout_of
from bayes_dlm.kalman.recursions.design import regression
from bayes_dlm.kalman.recursions.filter import usual_V
from bayes_dlm.kalman.recursions.passes import StepError
from bayes_dlm.kalman.recursions.run import run_filter
from bayes_dlm.kalman.recursions.system import System, is_discounted, known_V
from bayes_dlm.series import Data, Timeline
from bayes_dlm.solvers.problem import Problem

_SAME_EIGENVALUE = 1e-4  # a repeated eigenvalue is computed only to a root of the rounding error
_MOST_STEPS = 2**22


class SteadyState(NamedTuple):
    """The limits of the filter of a constant model with p states, from `Structure.steady_state`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> form = dlm.DLM(dlm.Level(variance=1), obs_variance=2).structure()
    >>> form.steady_state.gain.round(3).tolist(), round(form.steady_state.forecast_var, 3)
    ([0.5], 4.0)

    Attributes
    ----------
    gain : numpy.ndarray
        The adaptive vector A, of shape (p,).
    forecast_var : float
        The one-step forecast variance Q.
    prior_cov, cov : numpy.ndarray
        The covariances R and C of the state before and after an observation, of shape (p, p).
    """

    gain: Array
    forecast_var: float
    prior_cov: Array
    cov: Array


class ARIMA(NamedTuple):
    """The ARIMA model that forecasts as a constant DLM does in the limit, from `Structure.arima`.

    It is (1 - Σ ar_k B^k) (1 - B)^differences y_t = (1 + Σ ma_k B^k) e_t, where B is the backshift operator.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> form = dlm.DLM(dlm.Level(variance=1), obs_variance=2).structure()
    >>> form.arima.differences, form.arima.ma.round(3).tolist()
    (1, [-0.5])

    Attributes
    ----------
    ar, ma : numpy.ndarray
        The autoregressive and the moving-average coefficients, from lag 1.
    differences : int
        The number of ordinary differences.
    variance : float
        The variance of e_t.
    """

    ar: Array
    differences: int
    ma: Array
    variance: float


def _limit(system: System) -> tuple[SteadyState, Array]:
    """Run the filter until it stops changing; return its limits, and that of W."""
    G, p = system.G[0], len(system.unit)
    moving = system.W[0].diagonal() + (system.inflate[0].diagonal() if is_discounted(system) else 0) > 0
    for _ in range(p):
        moving = moving | (G[:, moving] != 0).any(axis=1)
    if np.abs(np.linalg.eigvals(G[np.ix_(~moving, ~moving)])).max(initial=0) > 1 + _SAME_EIGENVALUE:
        moving[:] = True
    # A state that nothing disturbs is learnt only as 1 / t, so it starts at its limit of zero.
    C0 = np.diag(moving * (usual_V(system) + np.trace(system.W[0])))
    system = system._replace(C0=C0, origin=np.zeros(p, np.int64), learning=known_V())
    state = None
    last = C0
    done = 0
    while done < _MOST_STEPS:
        steps = min(max(done, 61), 2**15)
        try:
            state = run_filter(system, np.zeros(steps), state).state
        except StepError:
            break
        change = np.abs(state.C - last)
        last = state.C
        done = done + steps
        run = run_filter(system, np.zeros(1), state, moments=True)
        _, R, A, _, C = run.moments()
        if (
            done > 61
            and (change <= 1e-11 * np.sqrt(np.outer(R[0].diagonal(), R[0].diagonal())) + 1e-15 * R.max()).all()
        ):
            return SteadyState(A[0], float(run.variance[0]), R[0], C[0]), run.noise[0].copy()
    raise ValueError(
        "The filter reaches no steady state: the model is unobservable or degenerate, or its discounts diverge."
    )


@dataclass(frozen=True, eq=False)
class Structure:
    """A constant DLM as its quadruple {F, G, V, W}, from `DLM.structure`.

    References
    ----------
    West and Harrison (1997), chapter 5.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> form = dlm.DLM(dlm.Trend(variance=(1, 0.1)), obs_variance=2).structure()
    >>> form.G.tolist()
    [[1.0, 1.0], [0.0, 1.0]]
    >>> form.observable, form.arima.differences
    (True, 2)

    Attributes
    ----------
    F, G, V, W : numpy.ndarray or float
        For p states, F has shape (p,), G and W have shape (p, p), and V is a number. For a discount model, W is the
        limit of W_t.
    states : list of str
        The names of the states, in order.
    transform : numpy.ndarray
        H, such that this state is H times that of the model it came from.
    """

    F: Array
    G: Array
    V: float
    W: Array
    states: list[str]
    transform: Array = field(repr=False)

    @property
    def observability(self) -> Array:
        """The matrix T with rows F', F'G, ..., F'G^(p-1)."""
        return np.array([self.F @ np.linalg.matrix_power(self.G, k) for k in range(len(self.F))])

    @cached_property
    def rank(self) -> int:
        """The rank of T, found by orthogonalising its rows one by one, as slow harmonics need."""
        basis = np.zeros((0, len(self.F)))
        row = self.F / (np.linalg.norm(self.F) or 1)
        for _ in self.F:
            for _ in range(2):
                row = row - basis.T @ (basis @ row)
            if np.linalg.norm(row) < 1e-9:
                break
            basis = np.vstack([basis, row / np.linalg.norm(row)])
            row = basis[-1] @ self.G
        return len(basis)

    @property
    def observable(self) -> bool:
        """Whether the series determines every state."""
        return self.rank == len(self.F)

    @cached_property
    def steady_state(self) -> SteadyState:
        """The limits of the filter."""
        system = regression(self.F[None], self.G[None], np.zeros(1, np.int64), np.ones(len(self.F)), self.V)
        system.W[0] = self.W
        return _limit(system)[0]

    @property
    def arima(self) -> ARIMA:
        """The ARIMA model that makes the same forecasts in the limit."""
        steady = self.steady_state
        ar = np.poly(self.G).real
        differences = 0
        while len(ar) > 1 and abs(ar.sum()) < 1e-9 * np.abs(ar).sum():
            ar = np.cumsum(ar)[:-1]
            differences = differences + 1
        ma = np.poly(self.G - np.outer(steady.gain, self.F @ self.G)).real
        return ARIMA(-ar[1:], differences, ma[1:], steady.forecast_var)

    def canonical(self) -> "Structure":
        """Return the equivalent model whose G is in real Jordan form and whose F picks each block's first state.

        Returns
        -------
        Structure
            The model in the new coordinates. Its ``transform`` maps the original state to the new one.

        Raises
        ------
        ValueError
            If the model is not observable.

        References
        ----------
        West and Harrison (1997), chapter 5.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> form = dlm.DLM(dlm.Level(sigma=1) + dlm.Seasonal(2, sigma=1), obs_sigma=1).structure()
        >>> form.canonical().G.diagonal().round(3).tolist()
        [1.0, -1.0]
        """
        require_observable(self, "The canonical form")
        values, blocks = np.linalg.eigvals(self.G), []
        values = np.array(
            sorted(values[values.imag > -_SAME_EIGENVALUE], key=lambda v: (round(abs(np.angle(v)), 3), -abs(v)))
        )
        while len(values):
            same = np.abs(values - values[0]) < 2 * _SAME_EIGENVALUE
            value, values = values[same].mean(), values[~same]
            cell = np.array([[value.real, value.imag], [-value.imag, value.real]])
            cell = cell if value.imag > _SAME_EIGENVALUE else cell[:1, :1]
            blocks.append(np.kron(np.eye(same.sum()), cell) + np.eye(same.sum() * len(cell), k=len(cell)))
        F = np.concatenate([np.eye(len(block))[0] for block in blocks])
        form = replace(self, F=F, G=linalg.block_diag(*blocks), states=[f"canonical_{k}" for k in range(len(F))])
        H = np.linalg.solve(form.observability, self.observability)
        return replace(form, W=H @ self.W @ H.T, transform=H @ self.transform)

    def diagonal_equivalent(self) -> "Structure":
        """Return the model with a diagonal W that makes the same forecasts in the limit.

        Returns
        -------
        Structure
            The same F, G and V, with the diagonal W.

        Raises
        ------
        ValueError
            If the model is not observable, or no diagonal W gives its forecasts in these coordinates.

        Warns
        -----
        DLMWarning
            If an entry is negative, which means that no valid model has that form. It is left so.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> line = dlm.Custom(F=[1, 0], G=[[1, 1], [0, 1]], W=[[2, 0.5], [0.5, 1]])
        >>> dlm.DLM(line, obs_sigma=1).structure().diagonal_equivalent().W.diagonal().round(3).tolist()
        [1.5, 1.0]
        """
        require_observable(self, "A diagonal equivalent")
        p = len(self.F)
        gain = replace(self, V=1.0, W=np.eye(p)).steady_state.gain  # any gain that forgets will do
        target = self.error_moments(gain, 0.0, self.W)
        design = np.column_stack([self.error_moments(gain, 0.0, np.diag(unit)) for unit in np.eye(p)])
        diagonal = np.linalg.lstsq(design, target, rcond=1e-12)[0]
        if np.abs(design @ diagonal - target).max() > 1e-7 * np.abs(target).max():
            raise ValueError("No diagonal W gives the same forecasts in these coordinates. Try canonical() first.")
        diagonal[np.abs(diagonal) < 1e-10 * np.abs(diagonal).max()] = 0.0
        if (diagonal < 0).any():
            warn(
                f"The equivalent diagonal W is negative for {listing(np.array(self.states)[diagonal < 0])}, so is "
                "no variance."
            )
        return replace(self, W=np.diag(diagonal))

    def error_moments(self, gain: Array, V: float, W: Array) -> Array:
        """Return the covariances of the one-step error with the 1- to (p + 1)-step errors from the same origin.

        They are for a filter that holds ``gain`` while the truth has variances V and W, and are linear in those.

        Parameters
        ----------
        gain : numpy.ndarray of shape (p,)
            The adaptive vector that the filter uses at every step.
        V : float
            The true observation variance.
        W : numpy.ndarray of shape (p, p)
            The true evolution variance.

        Returns
        -------
        numpy.ndarray
            The p + 1 covariances. The first is the variance of the one-step error.

        Raises
        ------
        ValueError
            If the filter with this gain never forgets, so that its errors have no limit.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> form = dlm.DLM(dlm.Level(variance=1), obs_variance=2).structure()
        >>> form.error_moments(form.steady_state.gain, form.V, form.W).round(3).tolist()
        [4.0, 2.0]
        """
        gain, W = (in_order(name, by_name(name, given), self.states) for name, given in (("gain", gain), ("W", W)))
        kick = self.G @ gain
        loop = self.G - np.outer(kick, self.F)
        if np.abs(np.linalg.eigvals(loop)).max() > 1 - 1e-9:
            raise ValueError("This filter never forgets, so its errors have no limit. Give every component some noise.")
        link = linalg.solve_discrete_lyapunov(loop, np.outer(kick, kick) * V + W) @ self.F
        return np.r_[self.F @ link + V, self.observability @ self.G @ link]


def require_observable(form: Structure, action: str) -> None:
    """Refuse an action on a model whose series does not determine every state."""
    if not form.observable:
        raise ValueError(
            f"{action} needs an observable model, but only {form.rank} combinations of {listing(form.states)} are seen."
        )


def _varies(piece: Piece) -> bool:
    settings = piece.component.settings
    over_time = [
        len(getattr(settings.get(letter), "shape", ())) > ndim for letter, ndim in {"F": 1, "G": 2, "W": 2}.items()
    ]
    return (
        piece.is_effect or settings.get("duration", 1) > 1 or isinstance(settings.get("period"), str) or any(over_time)
    )


def structure_of(spec: Specification, action: str) -> Structure:
    """Return the matrices of a constant model, or refuse the action."""
    layout = layout_of(spec)
    if layout.dofs:
        raise ValueError(f"{action} needs normal noise. Leave out each dof.")
    varying = [piece.name for piece in layout.pieces if _varies(piece) or layout.time_unit]
    if varying or not layout.family.has_constant_variance:
        raise ValueError(
            f"{action} needs a normal model with constant F, G and W; these vary: {listing(varying or ['V'])}."
        )
    problem = Problem(spec.replace(interventions=()), Data(np.ones(1), Timeline(pd.RangeIndex(1), 1)))
    system = problem.packed.system(problem.fixed(action))
    W = _limit(system)[1] if is_discounted(system) else system.W[0]
    return Structure(system.F[0], system.G[0], system.V.item(), W, spec.states, np.eye(len(W)))
