"""A component given by its matrices."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from bayes_dlm.components.component import Block, Component, Entry
from bayes_dlm.components.immutable import covariance, frozen_array
from bayes_dlm.components.labelled import ByTime, names_in, places_of, split_labels
from bayes_dlm.components.parameters import COEFFICIENT, Formula, Parameter
from bayes_dlm.components.priors import Expression, is_symbolic
from bayes_dlm.components.savable import Saves
from bayes_dlm.series import Data, Timeline
from bayes_dlm.series.labels import show

_MATRICES = {"F": 1, "G": 2, "W": 2}  # and the dimensions of each when it is constant


def _has_symbols(values: Any) -> bool:
    return is_symbolic(values) or (isinstance(values, list | tuple) and any(map(_has_symbols, values)))


def _tensor(values: Any) -> Any:
    import pytensor.tensor as pt

    return pt.stack([_tensor(v) for v in values]) if isinstance(values, list | tuple) else pt.cast(values, "float64")


def _matrices(given: Mapping[str, Any], states: Sequence[str] | None) -> dict[str, Any]:
    """Return the matrices, with each axis over the states in one order.

    An axis with labels follows the names of the states. If it has none of those, it follows the first like it.
    """
    orders = [] if states is None else [tuple(states)]
    matrices: dict[str, Any] = {}
    for letter, matrix in given.items():
        if matrix is None or isinstance(matrix, Expression | ByTime):
            matrices[letter] = matrix
        elif _has_symbols(matrix):
            matrices[letter] = Expression(_tensor(matrix))
        else:
            owner, (values, axes) = f"{letter} of Custom", split_labels(matrix)
            varies = len(axes) > _MATRICES[letter]
            for axis in range(varies, len(axes)):
                if labels := names_in(axes[axis]):
                    orders.append(next((order for order in orders if set(order) & set(labels)), labels))
                    values = values.take(places_of(owner, labels, orders[-1]), axis)
            values = (covariance if letter == "W" else frozen_array)(owner, values)
            matrices[letter] = ByTime.of(owner, values, axes[0]) if varies else values
    return matrices


class Custom(Component):
    """Any block of k states. Each matrix holds numbers or, with ``observe``, PyTensor expressions.

    A matrix with labels, such as a DataFrame, is matched by them: to the dates of y, and to the names in ``states``.

    Parameters
    ----------
    F : array of shape (k,) or (steps, k)
        How the states enter the observation.
    G : array of shape (k, k) or (steps, k, k)
        The evolution matrix. Any matrix over time needs a row for every step, those of a forecast included.
    W : array of shape (), (k,), (k, k) or (steps, k, k), optional
        The evolution variance: one variance for every state, a diagonal, or the matrix.
    sigma, variance : float, Prior or Ratio, optional
        A noise for every state, added to W, as a standard deviation or as a variance; give at most one. It has the
        default prior if there is no W or discount.
    discount : float, Prior or "auto", optional
        A discount factor in (0, 1], whose effect adds to W; ``"auto"`` gives it a Beta prior. A stationary block
        cannot have one.
    states : sequence of str, optional
        Names for the states; by default ``<name>_0``, ``<name>_1``, and so on.
    stationary : bool, optional
        Whether to start from the stationary distribution, rather than diffuse. By default, only if G is a constant
        matrix of numbers with every eigenvalue inside the unit circle, and there is no discount.
    name : str, default "custom"
        The name of the component in results, and the prefix of its parameters' names.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> line = dlm.Custom(F=[1, 0], G=[[1, 1], [0, 1]], W=[0.5, 0.1], states=["height", "growth"])
    >>> dlm.DLM(line, obs_sigma=1).filter([1, 3, 5, 7]).forecast(2).mean.values.round(2).tolist()
    [9.0, 11.0]
    """

    default_name = "custom"
    _saves = Saves(1, "F", "G", "W", "states", "stationary")

    def __init__(
        self,
        F: Any,
        G: Any,
        W: Any = None,
        *,
        sigma: Any = None,
        variance: Any = None,
        discount: Any = None,
        states: Sequence[str] | None = None,
        stationary: bool | None = None,
        name: str | None = None,
    ) -> None:
        states = None if states is None else tuple(map(str, states))
        settings = _matrices({"F": F, "G": G, "W": W}, states) | {"states": states, "stationary": stationary}
        self._build(name, settings, sigma, variance, discount=discount)

    def _size(self) -> int:
        return (self.settings["G"].shape or (1,))[-1]

    @property
    def states(self) -> list[str]:
        """The names of the states."""
        return list(self.settings["states"] or (f"{self.name}_{k}" for k in range(self._size())))

    def _check(self) -> None:
        k = self._size()
        for letter in ("G", "F", "W"):
            shape = getattr(self.settings[letter], "shape", ())
            constant = (k,) * _MATRICES[letter]
            short = shape in ((), (k,)) and (letter == "W" or k == 1)
            if not k or not (short or constant in (shape, shape[1:])):
                raise ValueError(
                    f"{letter} of {self.name} has shape {shape}. For {k} states it must be {constant}, or that with a "
                    "first axis over time."
                )
        if len(self.states) != k:
            raise ValueError(f"{self.name} has {k} states, but {len(self.states)} names for them.")
        super()._check()

    def _stationary(self) -> bool:
        G, chosen = self.settings["G"], self.settings["stationary"]
        if chosen is not None or isinstance(G, Expression) or len(G.shape) > 2 or "discount" in self.slots:
            return bool(chosen)
        return bool(np.abs(np.linalg.eigvals(np.atleast_2d(G))).max() < 1 - 1e-6)

    def _growth(self) -> str:
        return "states" if "G" in self._symbolic() else ""

    def _quiet(self) -> bool:
        return super()._quiet() or self.settings["W"] is not None

    def _symbolic(self) -> list[str]:
        return [letter for letter in _MATRICES if isinstance(self.settings[letter], Expression)]

    def _roles(self) -> dict[str, Any]:
        return super()._roles() | dict.fromkeys(_MATRICES, COEFFICIENT)

    def _filled(self, changes: Mapping[str, Any]) -> Self:
        matrices = _matrices({letter: changes[letter] for letter in _MATRICES if letter in changes}, self.states)
        copy = self._with(settings={**self.settings, **matrices})
        return super(Custom, copy)._filled({k: v for k, v in changes.items() if k not in _MATRICES})

    def _parameters(self) -> list[Parameter]:
        return [*super()._parameters(), *(Parameter(self, m, COEFFICIENT, self.settings[m]) for m in self._symbolic())]

    def _labelled(self) -> dict[str, ByTime]:
        return {letter: matrix for letter in _MATRICES if isinstance(matrix := self.settings[letter], ByTime)}

    def _bound(self, data: Data) -> Self:
        met = {letter: matrix.meeting(f"{letter} of {self.name}", data) for letter, matrix in self._labelled().items()}
        plain = {letter: matrix for letter, matrix in met.items() if not isinstance(matrix, ByTime)}
        return self._with(settings={**self.settings, **plain}) if plain else self

    def _mismatch(self, timeline: Timeline) -> str:
        doubts = (matrix.doubt(f"{letter} of {self.name}", timeline) for letter, matrix in self._labelled().items())
        return next(filter(None, doubts), "")

    def _uncovered(self, data: Data) -> str:
        if data.positions is None or (np.diff(data.positions) > 0).all():
            return ""
        for letter, ndim in _MATRICES.items():
            matrix = self.settings[letter]
            is_by_label = isinstance(matrix, ByTime) and matrix.goes_by_label(data.timeline)
            if len(getattr(matrix, "shape", ())) > ndim and not is_by_label:
                return (
                    f"The rows of y have been sorted, but not those of {letter} of {self.name}, whose first row is for "
                    f"the oldest step. If they were in the order of y, give {letter} the index of y."
                )
        return ""

    def _block(self, data: Data) -> Block:
        k = self._size()
        n = len(data.y)
        numbers = {}
        entries = [self._noise_on(np.arange(k))._replace(stride=0)]
        over_time = False
        for letter, ndim in _MATRICES.items():
            value: Any = np.zeros(()) if self.settings[letter] is None else self.settings[letter]
            varies = len(value.shape) > ndim
            first = data.timeline.elapsed
            if isinstance(value, ByTime) and value.goes_by_label(data.timeline):
                needed = data.present | (letter != "F")
                value, first = value.over(f"{letter} of {self.name}", data.timeline, needed), 0
            if varies and value.shape[0] < first + n:
                lacking = show(data.timeline.index[max(value.shape[0] - first, 0)])
                raise ValueError(f"{letter} of {self.name} covers {value.shape[0]} steps, so has no row for {lacking}.")
            over_time |= varies and letter != "F"
            if isinstance(value, Expression):
                entries.append(self._entry(letter, value.shape, first, n if varies else 0))
                value = np.zeros(value.shape)
            if letter != "F" and len(value.shape) < 2:
                value = np.eye(k) * value
            numbers[letter] = value[first : first + max(n, 1)] if varies else np.atleast_1d(value)
        return Block(numbers["F"], numbers["G"], entries, numbers["W"], np.arange(n) if over_time else 0)

    def _entry(self, letter: str, shape: tuple[int, ...], first: int, steps: int) -> Entry:
        """Map the entries of an expression, raveled, to their places; ``steps`` is 0 if it is constant."""
        k = self._size()
        formula = Formula((f"{self.name}_{letter}",), size=int(np.prod(shape)))
        if letter == "F":
            rows = np.arange(steps)[:, None] if steps else None
            return Entry(
                "F", rows, np.arange(k), formula, offset=np.arange(k) + (0 if rows is None else (first + rows) * k)
            )
        if len(shape) < 2:
            return Entry(letter, np.arange(k), np.arange(k), formula, offset=np.arange(formula.size), stride=0)
        rows, columns = np.divmod(np.arange(k * k), k)
        stride = k * k if steps else 0
        return Entry(letter, rows, columns, formula, offset=np.arange(k * k) + first * stride, stride=stride)
