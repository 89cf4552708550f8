"""The listener that puts a solver's iterations on the progress bar."""

from lot.reductions import meter
from lot.solvers.events import Iteration


def show_iteration(event: Iteration) -> None:
    meter.show_figures({"marginal_error": event.marginal_error, "epsilon": event.epsilon})
    if event.fraction_done is None:
        meter.refresh()
    else:
        meter.report(event.fraction_done)
