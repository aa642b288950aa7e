"""The one function that saved results name. It must keep this module and this name for good."""

from typing import Any

from sarmcrm._models import saving
from sarmcrm._models.estimators import MODELS
from sarmcrm._models.results import CRMResults


def open_results(file_format: int, version: str, state: Any, *later: Any) -> CRMResults:
    saved = saving.read(file_format, version, state)
    description = saved.description
    model = MODELS[description.spec.estimator]._from_parts(description, saved.fitted.rows)
    results = CRMResults(model, saved.fitted, saved.independent)
    results.use_t = saved.use_t
    return results
