"""The one function that saved results name. It must keep this module and this name for good."""

from typing import Any

from sarmcrm._models.classes import model_of
from sarmcrm._models.results.crm import CRMResults
from sarmcrm._models.saving import schema


def open_results(file_format: int, version: str, state: Any, *later: Any) -> CRMResults:
    fitted, use_t = schema.read(file_format, version, state)
    return CRMResults(model_of(fitted), fitted, use_t)
