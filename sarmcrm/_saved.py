"""The functions that saved files name. They must keep this module and these names for good."""

from typing import Any

from sarmcrm._models.classes import model_of
from sarmcrm._models.combined import CombinedResults
from sarmcrm._models.results.crm import CRMResults
from sarmcrm._models.results.experience import ExperienceRating
from sarmcrm._models.saving import ratings, schema


def open_results(file_format: int, version: str, state: Any, *later: Any) -> CRMResults:
    fitted, use_t = schema.read(file_format, version, state)
    return CRMResults(model_of(fitted), fitted, use_t)


def open_rating(results: CRMResults, state: Any, *later: Any) -> ExperienceRating:
    return ExperienceRating(results, *ratings.read(state))


def open_combination(covers: dict[str, CRMResults], *later: Any) -> CombinedResults:
    return CombinedResults(covers)
