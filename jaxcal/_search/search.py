"""The search for theta. A fit stores it, and its replicates, folds and profiles use the same."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, UInt32

from .._data.field import Field
from .._data.parameters import Space
from .._optimize.box import Minimum, choose
from .._optimize.levenberg_marquardt import LevenbergMarquardt
from .._optimize.method import Lane, Limits, LocalMethod
from .._optimize.user_optimizer import BoxedOptimizer, UserOptimizer
from .._runtime.arrays import Values, in_trace, known, on_host
from .._runtime.compile import compiled
from .._runtime.progress import Progress
from .._runtime.workarounds.xla_options import without_hoisting
from .._simulators.interface import Derivatives, Model
from .by_values import ByValues, across_flats
from .drivers import Driver, driver_for
from .geodesic import GeodesicDifferences
from .problem import LeastSquares
from .race import Ends, pick_starts
from .rivals import Rivals, StartDraw, refit_from
from .roughness import Roughness, search_again
from .rounds import Rounds, Rules

_REFIT_BY_VALUES = ByValues(scan=32, averaged=2)


class Found(NamedTuple):
    ends: Ends
    roughness: Roughness | None
    is_in_doubt: Bool[Values, ""] | None  # None if the search did not judge that


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Search:
    """The user's choices. With the simulator they settle the method, wherever it runs."""

    starts: int = 1
    derivatives: str = "auto"
    check: bool = True
    optimizer: UserOptimizer | None = None
    explores: bool = False  # further than its starts, where the evidence asks for that
    is_users: bool = False  # whether the starts came from their own minimiser

    @property
    def takes_own_slopes(self) -> bool:
        """Whether it takes a simulator's own derivatives even where they are costly."""
        is_guess = self.derivatives == "auto"
        return self.optimizer is not None if is_guess else self.derivatives != "differences"

    def derivatives_of(self, model: Model) -> Derivatives:
        return model.choose_derivatives(self.derivatives, self.optimizer is not None)

    def problem(self, model: Model, space: Space, field: Field) -> LeastSquares:
        return LeastSquares.of(model, space, field, self.derivatives_of(model))

    def method(self, problem: LeastSquares) -> LocalMethod:
        if self.optimizer is not None:
            return BoxedOptimizer(self.optimizer)
        if problem.derivatives == "differences" and not problem.model.calls_python:
            return GeodesicDifferences()
        return LevenbergMarquardt()

    def describe(self, model: Model) -> str:
        """For a summary."""
        derivatives = self.derivatives_of(model)
        slopes = "finite differences" if derivatives == "differences" else f"{derivatives} mode"
        if self.derivatives == "auto" and model.is_adaptive and derivatives == "differences":
            slopes += ", which are quicker for an adaptive solver (derivatives= overrides that)"
        source = "what search returned" if self.is_users else f"{self.starts} start(s)"
        return f"The search ran from {source}, with derivatives by {slopes}."

    def first_starts(self, problem: LeastSquares, key: UInt32[Values, "2"]) -> Float[Array, "s d"]:
        method = self.method(problem)
        driver = driver_for(method, problem, key)
        thrifty = isinstance(method, GeodesicDifferences)
        return driver.call(pick_starts, problem, self.starts, key, thrifty)

    def minimise(
        self,
        problem: LeastSquares,
        key: UInt32[Values, "2"],
        bar: Progress,
        starts: Float[Values, "s d"] | None = None,
    ) -> Found:
        """Race the starts, check the winner, and search by values alone if slopes misled."""
        method = self.method(problem)
        driver = driver_for(method, problem, key, bar)
        if starts is None:
            starts = self.first_starts(problem, key)
        # A user's optimiser that merely stops short is reported, not replaced.
        rules = Rules(
            self.check and not problem.model.is_smooth, self.optimizer is None, self.explores
        )
        run = Rounds(driver, method, problem, rules, key).run
        if problem.model.is_adaptive and in_trace(problem):
            run = without_hoisting(run)
        outcome = run(starts)
        ends, roughness, better = outcome.best
        doubted = outcome.is_in_doubt if self.explores else None
        if roughness is None:
            return Found(ends, None, doubted)
        roughness = on_host(roughness)
        # Where slopes that are right promise more, a search by values would only hide that.
        is_fooled = roughness.beaten & on_host(ends.minima.converged)[0]
        ends, wanted = (
            _unless_doubted(ends, roughness),
            roughness.is_rough | (is_fooled & rules.restarts),
        )
        if _may_be_set(wanted, problem.model):
            ends, roughness = search_again(problem, starts, better, ends, roughness, wanted)
        return Found(ends, roughness, doubted)

    def refitter(self, problem: LeastSquares, roughness: Roughness | None) -> "Refitter":
        """Only the methods that may be needed are compiled."""
        if roughness is None or not _may_be_set(on_host(roughness).is_rough, problem.model):
            return Refitter(self.method(problem), None)
        is_known_rough = known(roughness.is_rough) is not None
        return Refitter(None if is_known_rough else self.method(problem), roughness)


class Refitter(NamedTuple):
    """A search's way of refitting, to data near those that it fitted."""

    method: LocalMethod | None  # None where the simulator is known to be rough
    roughness: Roughness | None  # None where it is known to be smooth

    def refit(
        self, driver: Driver, problem: LeastSquares, rivals: Rivals, draws: StartDraw, wanted: Any
    ) -> Minimum:
        """The global minimum for each lane's data."""
        pool = driver.outputs(problem, rivals.pool, on_host(rivals.live_slots) > 1)

        def by(method: LocalMethod, problem: LeastSquares, is_used: Any) -> Minimum:
            return refit_from(driver, method, problem, rivals, draws, pool, wanted & is_used)

        found = self._whichever_suits(by, problem, _REFIT_BY_VALUES)
        if self.roughness is None:
            return found
        # The data cannot tell apart the values between two steps, so replicates spread over them.
        points = problem.replace(difference_steps=self.roughness.difference_steps).map(
            lambda own, parts: across_flats(own, *parts)[0], (found.point, ndtr(draws.throw))
        )
        return found._replace(point=points)

    def descend(
        self, driver: Driver, problem: LeastSquares, starts: Float[Array, "s d"], limits: Limits
    ) -> Minimum:
        """The local minimum from each start."""

        def by(method: LocalMethod, problem: LeastSquares, is_used: Any) -> Minimum:
            own = limits._replace(steps=limits.steps * is_used)
            lanes = driver.run(method, problem, _lanes(method, problem, starts, own))
            return _results(method, problem, lanes)

        return self._whichever_suits(by, problem, ByValues(scan=0, averaged=0))

    def _whichever_suits(
        self, by: Callable[..., Minimum], problem: LeastSquares, by_values: ByValues
    ) -> Minimum:
        if self.roughness is None:
            return by(self.method, problem, True)
        is_rough = self.roughness.is_rough
        rough = problem.replace(difference_steps=self.roughness.difference_steps)
        if self.method is None:
            return by(by_values, rough, is_rough)
        found = without_hoisting(by)(by_values, rough, is_rough)
        return choose(is_rough, found, by(self.method, problem, ~is_rough))


@compiled
def _lanes(method: LocalMethod, problem: LeastSquares, starts: Array, limits: Limits) -> Lane:
    return problem.map(lambda own, start: method.init(own, start, limits), starts)


@compiled
def _results(method: LocalMethod, problem: LeastSquares, lanes: Lane) -> Minimum:
    return problem.map(method.result, lanes)


def _may_be_set(flag: Bool[Values, ""], model: Model) -> bool:
    value = known(flag)
    return model.may_be_rough if value is None else bool(value)


def _unless_doubted(ends: Ends, roughness: Roughness) -> Ends:
    is_sound: Values = ~(roughness.beaten | roughness.is_rough)
    is_other: Values = np.arange(len(ends.distances)) > 0
    converged = on_host(ends.minima.converged) & (is_sound | is_other)
    return ends._replace(minima=ends.minima._replace(converged=converged))
