"""Pictures of models and matches. Each takes an optional Matplotlib axis, and returns it."""

from jaxmatch.plot.charts import coverage, smith
from jaxmatch.plot.matches import efficiency, gain, reflection, settings
from jaxmatch.plot.models import loss_curves, model_error, predicted_against_true
from jaxmatch.plot.search import histories, search_paths
from jaxmatch.plot.statistics import compliance_curves, ecdf

__all__ = [
    "compliance_curves",
    "coverage",
    "ecdf",
    "efficiency",
    "gain",
    "histories",
    "loss_curves",
    "model_error",
    "predicted_against_true",
    "reflection",
    "search_paths",
    "settings",
    "smith",
]
