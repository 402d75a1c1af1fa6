"""A Gaussian process surrogate of a simulator, with Bayesian model averaging over kernels.

With ten or twenty runs, the single likeliest length scale is often far off, and its intervals too narrow.
So many kernels are weighed by their likelihood and averaged. Each is a Matérn 5/2 with a scale for every
factor and one more along some oblique direction, because a load is a ratio of two factors. Each is tried on
several warps of the response.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import inf

import numpy as np
import scipy  # loads scipy.stats on first use, which spares every start half a second

from app.core.compilation import Floats
from app.experiments.warps import Warp, warps_for

_KERNELS = 512
_KEPT = 32
_LEVEL = 10.0  # the variance of the unknown overall level, relative to that of the surface


@dataclass(frozen=True)
class Response:
    """An output of the simulator, with the bounds that it is known to keep."""

    name: str
    low: float = -inf
    """No run can give less."""
    high: float = inf
    steers: bool = True
    """The design chooses its points for this response. Otherwise it is only fitted."""


@lru_cache(maxsize=8)
def _prior(factors: int) -> tuple[Floats, Floats]:
    """For each kernel, the matrix that stretches the unit cube, and the noise relative to the surface."""
    scores = scipy.special.ndtri(scipy.stats.qmc.Sobol(2 * factors + 3, seed=0).random(_KERNELS))
    overall, noise, ridge = scores[:, :3].T
    own, direction = scores[:, 3 : 3 + factors], scores[:, 3 + factors :]
    scales = 1.0 * np.sqrt(factors) * np.exp(0.6 * overall[:, None] + 0.6 * own)
    oblique = direction / np.linalg.norm(direction, axis=1, keepdims=True) * np.exp(ridge)[:, None]
    stretches = np.concatenate([np.eye(factors) / scales[:, None, :], oblique[:, :, None]], axis=2)
    return stretches, np.exp(2 * noise - 8) + 1e-8


def _matern(a: Floats, b: Floats) -> Floats:
    squares = (a**2).sum(-1)[..., :, None] + (b**2).sum(-1)[..., None, :] - 2 * a @ b.swapaxes(-1, -2)
    distance = np.sqrt(5 * np.maximum(squares, 0))
    covariance: Floats = (1 + distance + distance**2 / 3) * np.exp(-distance) + _LEVEL
    return covariance


@dataclass(frozen=True)
class _Process:
    """One kernel and one warp, given the runs."""

    stretch: Floats
    noise: float
    warp: Warp
    known: Floats
    warped: Floats
    precision: Floats

    @property
    def _coefficients(self) -> Floats:
        return np.asarray(self.precision @ (self.warped - self.warped.mean()))

    def mean(self, points: Floats) -> Floats:
        links = _matern(points @ self.stretch, self.known @ self.stretch)
        return np.asarray(self.warped.mean() + links @ self._coefficients)

    def left_out(self) -> Floats:
        """At each run, the mean given all the others (Dubrule, 1983)."""
        return self.warped - self._coefficients / np.diag(self.precision)

    def draws(self, points: Floats, count: int, random: np.random.Generator) -> Floats:
        stretched, runs = points @ self.stretch, len(self.warped)
        links = _matern(stretched, self.known @ self.stretch)
        covariance = _matern(stretched, stretched) - links @ self.precision @ links.T
        covariance += self.noise * np.eye(len(points))  # a run would show it too
        misfit = max((self.warped - self.warped.mean()) @ self._coefficients, 0)
        heights = np.sqrt(misfit / random.chisquare(max(runs - 1, 1), count))
        shapes = random.standard_normal((count, len(points))) @ _root(covariance).T
        return np.asarray(self.mean(points) + heights[:, None] * shapes)


def _root(covariance: Floats) -> Floats:
    """Rounding can leave a covariance slightly indefinite."""
    try:
        return np.linalg.cholesky(covariance + 1e-7 * np.eye(len(covariance))).astype(float)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariance)
        return np.asarray(axes * np.sqrt(np.maximum(variances, 0)))


class Surrogate:
    """A Gaussian process fitted to `values` at `points`, which are rows in the unit cube."""

    def __init__(self, points: Floats, values: Floats, response: Response) -> None:
        reach = 2 * float(np.ptp(values))  # bounds what a warp can make of a far extrapolation
        self._bounds = max(response.low, values.min() - reach), min(response.high, values.max() + reach)
        stretches, noises = _prior(points.shape[1])
        stretched = points @ stretches
        covariances = _matern(stretched, stretched) + noises[:, None, None] * np.eye(len(points))
        precisions, volumes = np.asarray(np.linalg.inv(covariances), float), np.linalg.slogdet(covariances)[1]
        warps = list(warps_for(values, response.low, response.high))
        evidence = np.array([_evidence(warp, values, precisions, volumes) for warp in warps])
        best = np.argsort(-evidence, axis=None, kind="stable")[:_KEPT]
        self._weights: Floats = scipy.special.softmax(evidence.flat[best])
        self._processes = [
            _Process(
                stretches[k], noises[k], warps[w], points, warps[w].forward(values), precisions[k].copy()
            )
            for w, k in zip(*np.unravel_index(best, evidence.shape), strict=True)
        ]

    def predict(self, points: Floats) -> Floats:
        """The predicted response at each row of `points`."""
        return self._weights @ [self._plain(process, process.mean(points)) for process in self._processes]

    def left_out(self) -> Floats:
        """The leave-one-out prediction of each run. The kernels' weights stay those of all runs."""
        return self._weights @ [self._plain(process, process.left_out()) for process in self._processes]

    def draws(self, points: Floats, count: int, random: np.random.Generator) -> Floats:
        """`count` draws from the joint posterior at `points`, one a row."""
        shares = zip(self._processes, random.multinomial(count, self._weights), strict=True)
        surfaces = [self._plain(process, process.draws(points, n, random)) for process, n in shares if n]
        return random.permutation(np.vstack(surfaces))

    def _plain(self, process: _Process, warped: Floats) -> Floats:
        return np.asarray(np.clip(process.warp.back(warped), *self._bounds))


def _evidence(warp: Warp, values: Floats, precisions: Floats, volumes: Floats) -> Floats:
    """The log likelihood of each kernel, with the height of the surface integrated out."""
    warped = warp.forward(values)
    centred = warped - warped.mean()
    misfit = np.maximum(precisions @ centred @ centred, 1e-300)
    return np.asarray(np.log(warp.slope(values)).sum() - volumes / 2 - len(values) / 2 * np.log(misfit))
