"""The one place that asks what kind of error a fit's simulator has."""

from jaxtyping import Array, Float

from .._data.field import Field
from .._data.parameters import Space
from .._emulators.error import emulator_posterior, emulator_refits
from .._emulators.regression_error import resampled_error, subset_error
from .._runtime.remembered import remembered
from .._simulators.emulated import EmulatedModel
from .._simulators.error import SimulatorError
from .._simulators.regressed import RegressedModel
from .._simulators.stochastic import StochasticModel, random_error
from .fit import Fit


def emulator_error(
    model: EmulatedModel, field: Field, space: Space, estimate: Float[Array, " d"]
) -> SimulatorError:
    if isinstance(model, RegressedModel):
        return subset_error(model)
    return emulator_posterior(model, field, space, estimate)


@remembered
def drawn_error(fit: Fit) -> SimulatorError:
    """As it is best known."""
    if fit.emulator is not None:
        return emulator_error(fit.emulator, fit.field, fit.space, fit.estimate.theta)
    if isinstance(fit.model, StochasticModel):
        return random_error(fit.model, fit.estimate.theta)
    return SimulatorError()


def refitted_error(fit: Fit, resample_design: bool) -> SimulatorError:
    """As the paper resamples it."""
    if isinstance(fit.model, RegressedModel):
        return resampled_error(fit.model, resample_design)
    if fit.emulator is not None:
        return emulator_refits(fit.emulator, resample_design)
    return drawn_error(fit)
