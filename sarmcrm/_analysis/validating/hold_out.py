"""Reading other tables as the fit's were read, and scoring the fit and the two GLMs on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.judging.under_terms import smoothed_totals
from sarmcrm._analysis.laws import coherent_params, ultimate_amounts
from sarmcrm._analysis.pricing.priced_rows import Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._analysis.validating.baseline import baseline, glm_layout, glm_premiums
from sarmcrm._analysis.validating.measures import Outcomes
from sarmcrm._analysis.validating.rivals import RivalTerms, judged_premiums
from sarmcrm._analysis.validating.scores import Scores
from sarmcrm._arrays import at_rows
from sarmcrm._data.fixed_amounts import on_fixed_amounts
from sarmcrm._data.inputs import ANNUAL_INPUTS, annual_keywords, given_column
from sarmcrm._data.new_rows import NewRows
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import counted, listed
from sarmcrm._data.tables.preparation import read_as_fitted
from sarmcrm._estimation.equations import Equations
from sarmcrm._estimation.estimators import FullLikelihood
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.parameters import SEVERITY, ParameterLayout
from sarmcrm._estimation.severity_fit import SeverityFit
from sarmcrm._estimation.support import Feature
from sarmcrm._exceptions import DataWarning, NoDataError, silenced, warn
from sarmcrm._probability.laws.policies import limited_mean
from sarmcrm._typing import Array, Numeric


def require_hold_out(reader: RowReader, limit: Any) -> None:
    if reader.from_arrays:
        raise ValueError("validate reads two tables, so the model must be built by from_formula.")
    if limit is not None and (isinstance(limit, str | list) or np.size(limit) > 1):
        raise TypeError(
            "limit must be one amount, at which every loss is capped. The policies' own limits "
            "are read from the column that the fit used."
        )
    if limit is not None and (isinstance(limit, bool) or not limit > 0):
        raise ValueError(f"limit must be a positive amount, not {limit!r}.")


class HoldOut:
    """Other policies with their claims, and what the fit and the GLMs make of them."""

    def __init__(
        self,
        fitted: FittedModel,
        policies: Any,
        claims: Any,
        limit: float | None,
        unseen: str,
        options: Mapping[str, Any],
    ) -> None:
        require_hold_out(fitted.reader, limit)
        if unseen not in ("raise", "base"):
            raise ValueError(
                f"unseen must be 'raise' or 'base', not {unseen!r}: every row needs a price."
            )
        options = dict(options)
        groups = options.pop("groups", None)
        annual = annual_keywords(*(options.pop(keyword, None) for keyword in ANNUAL_INPUTS))
        if any(np.ndim(value) for value in annual.values()):
            raise TypeError("Here an annual term must be one amount, or the name of a column.")
        self.fitted, self.cap = fitted, limit or np.inf
        amounts = fitted.layout.spec.estimator.amounts
        policies, claims = amounts.two_tables(fitted.reader, policies, claims, options)
        if limit is not None:
            fitted.support.require(Feature.SINGLE_CLAIM)
        self.reader, self.tables, self.entries = read_as_fitted(
            fitted.reader, policies, claims, options, unseen
        )
        self.data = on_fixed_amounts(self.tables.portfolio, fitted.layout.spec.fixed_amounts)
        self.notes = []
        if limit:
            self.notes.append(f"Claims are limited to {limit:,.0f}, except in the log score.")

        with silenced():  # the tables have just been read, with their warnings
            self.priced = price(
                fitted, self._new_rows().with_annual_terms(annual), Question(unseen=unseen)
            )
            coherent = coherent_params(fitted.layout, fitted.estimates.params)
        self.models = {"fitted": (fitted.layout, coherent)}
        laws = self.priced.policies(fitted.usable_params())
        self.premiums = {"fitted": limited_mean(laws, self.cap)}
        layer = self.priced.annual
        has_top = layer and np.all(np.isfinite(layer.upper))
        is_complete = np.all(self.data.counts == self.data.known_claims)
        if np.isinf(self.premiums["fitted"]).any() and not (has_top and is_complete):
            raise ValueError(
                "The fitted severity has no finite mean, so there are no premiums. Pass limit=."
            )
        self._add_the_glms()
        self._note_the_rows()
        exposure = self.reader.inputs.read("exposure", self.tables.policies)
        ones = np.ones(len(self.data.counts))
        actual = self._actual()
        if layer:
            self._price_the_annual_layer()
            actual = layer.paid(actual)
            if not actual.any():
                self.notes.append("No total reaches the annual layer, so it cannot be judged.")
        self.outcomes = Outcomes(
            actual=actual,
            exposure=exposure * ones,
            weights=self.data.weights * ones,
            clustering=self._clustering(groups),
            counts=self.data.counts,
            expected_counts=laws.mean_count() * ones,
            glm_counts=self._glm_counts() * ones,
        )
        # An array or a number has no column of the user's, which a rival could read for itself.
        changed = [
            keyword
            for keyword, name in self.reader.inputs.columns.items()
            if (keyword in options or name == given_column(keyword))
            and keyword != "freq_weights"
            and name in self.tables.policies.frame
        ]
        given = {key: self.reader.inputs.read(key, self.tables.policies) for key in changed}
        has_exposure = "exposure" in self.reader.inputs.columns
        self.rival_terms = RivalTerms(
            limit,
            unseen,
            given,
            exposure if has_exposure else None,
            fitted.reader.inputs.columns,
            layer,
        )

    def _price_the_annual_layer(self) -> None:
        layer = self.priced.annual
        for name, (layout, params) in self.models.items():
            policies = replace(self.priced, layout=layout).policies(params)
            premiums = judged_premiums(policies, self.cap, layer)
            if name == "glm":  # under a limit, the gamma GLM has a mean of its own
                premiums *= self.premiums[name] / limited_mean(policies, self.cap)
            self.premiums[name] = premiums
        if text := smoothed_totals(self.data):
            self.notes.append(text)
            warn(text, DataWarning)
        self.notes.append(
            "The premiums and the claims are those of the annual layer, except in the log score. "
            "The GLMs price it by their compound Poisson-gamma law."
        )

    def _glm_counts(self) -> Numeric:
        if "glm" not in self.models:
            return np.nan
        layout, params = self.models["glm"]
        return replace(self.priced, layout=layout).policies(params).mean_count()

    def _new_rows(self) -> NewRows:
        fitted_reader = self.fitted.reader
        columns = dict(self.reader.inputs.columns)
        for keyword in self.reader.policy_terms:
            del columns[keyword]
        inputs = replace(self.reader.inputs, columns=columns)
        new = NewRows(fitted_reader, self.tables.policies, inputs)
        if any(factor.shrunk for factor in fitted_reader.count.factors.values()):
            return new  # the design is built again, so that pricing sees which levels are new
        return replace(new, count_design=self.data.count_design)

    def _add_the_glms(self) -> None:
        try:
            params = baseline(self.fitted).params
        except NoDataError:
            params = np.array(np.nan)
        if np.isnan(params).any():
            self.notes.append(
                "The GLMs could not be fitted, or these results were saved without them."
            )
            self.premiums["glm"] = np.full(len(self.data.counts), np.nan)
            return
        own, layout = self.fitted.layout, glm_layout(self.fitted.layout)
        if not self.fitted.support.has(Feature.CLAIM_CHECKS):
            # The GLM saw averages, which scatter less than claims. The fit's shape allows for that.
            params = params.copy()
            shape = self.fitted.estimates.params[own.indices(own.severity_shapes)]
            params[layout.indices(layout.severity_shapes)] = shape
        self.models["glm"] = layout, params
        self.premiums["glm"], note = glm_premiums(self.fitted, self.priced, self.cap)
        if note:
            self.notes.append(note)

    def _note_the_rows(self) -> None:
        if self.priced.new_levels:
            is_new = np.logical_or.reduce([new.codes >= 0 for new in self.priced.new_levels])
            policies = counted(int(np.sum(is_new * self.data.weights)), "policy")
            self.notes.append(
                f"{policies} had a level of a shrink() term that the fit never saw, and got the "
                "expected cost of a new level."
            )
        if not self.fitted.support.has(Feature.CLAIM_CHECKS):
            self.notes.append("There is no log score, which would need single claims.")
        inputs = self.reader.inputs.columns
        if "offset" in inputs and "exposure" not in inputs:
            self.notes.append(
                "The Gini and the deciles rank premiums with their offset in them. If that is "
                "the log of a duration, they reward the length of cover: refit with exposure=."
            )

    def _actual(self) -> Array:
        """What is not known of a claim is filled in by both models alike, so it favours neither."""
        data = self.data
        filled = [
            ultimate_amounts(layout, params, data, self.cap)
            for layout, params in self.models.values()
        ]
        actual = data.sum_by_policy(np.mean(filled, axis=0))
        if data.is_open.any():
            number = int(np.sum(data.is_open * data.claim_weights))
            self.notes.append(f"{number:,} open claims count at their expected ultimate size.")

        absent = data.counts - data.known_claims
        if absent.any():
            means = []
            for name, (layout, params) in self.models.items():
                count = replace(self.priced, layout=layout).policies(params).mean_count()
                means.append(self.premiums[name] / count)
            mean_claim = np.nanmean(means, axis=0)
            # The models give only relative sizes. The claims that are known set their overall size.
            known_total = np.sum(data.weights * actual)
            expected_total = np.sum(data.weights * data.known_claims * mean_claim)
            actual += absent * (known_total / expected_total) * mean_claim
            number = int(np.sum(absent * data.weights))
            self.notes.append(f"{number:,} absent amounts count as average claims of their policy.")
        return actual

    def _clustering(self, groups: Any) -> Clustering:
        fitted = self.fitted.clustering
        if groups is None and fitted.kind == "cluster":
            if not fitted.columns or not set(fitted.columns) <= set(self.tables.policies.frame):
                self.notes.append(
                    "The fit was clustered, but these errors take policies as independent. Pass "
                    "groups= with the column that holds their clusters."
                )
                return Clustering()
            groups = list(fitted.columns)
            self.notes.append(f"The errors are clustered by {listed(groups)}.")
        if groups is None:
            return Clustering()
        return Clustering("cluster", self.tables.cluster_codes(groups))

    def log_scores(
        self, name: str, log_frequency: Numeric = 0.0, log_severity: Numeric = 0.0
    ) -> Array:
        """Each policy's full log-likelihood, whatever estimator gave the parameters.

        The last two arguments are added to each policy's predictors.
        """
        if name not in self.models or not self.fitted.support.has(Feature.CLAIM_CHECKS):
            return np.full(len(self.data.counts), np.nan)
        layout, params = self.models[name]
        data, priced = self.data, replace(self.priced, layout=layout)
        assert priced.count is not None
        # Another deductible changes the count, and a new level is given its expected effect.
        with np.errstate(divide="ignore"):
            thinning = priced.policies(params).mean_count() / priced.count_law(params).mean()
            count_offset = priced.count.offset + np.log(np.nan_to_num(thinning, nan=1.0))
        if not len(data.amounts):  # only the counts are left to score
            count = priced.count_law(params)
            mu = count.mu * np.exp(count_offset + log_frequency - priced.count.offset)
            return np.log(replace(count, mu=mu).pmf(data.counts))
        for side, _, codes, log_mean_factor in priced.new_levels:
            if side == SEVERITY:
                log_severity = log_severity + (codes >= 0) * log_mean_factor
        data = replace(
            data,
            count_offset=count_offset + log_frequency,
            severity_offset=data.severity_offset + at_rows(log_severity, data.policy),
        )
        return _full_likelihood(layout, params, data)

    def scores(self, rated: Mapping[str, Mapping[str, Numeric]] | None = None) -> Scores:
        """`rated` names variants of the fit, by their factors on each count and severity."""
        if not rated:
            rated = {"fitted": {"count": 1.0, "severity": 1.0}}
        premiums = {"glm": self.premiums["glm"]}
        log_scores = {"glm": self.log_scores("glm")}
        for name, factors in rated.items():
            count, severity = factors["count"], factors["severity"]
            premiums[name] = self.premiums["fitted"] * count * severity
            log_scores[name] = self.log_scores("fitted", np.log(count), np.log(severity))
        dropped = self.tables.dropped
        return Scores(
            self.tables.policies,
            np.flatnonzero(self.tables.kept),
            self.outcomes._replace(
                expected_counts=self.outcomes.expected_counts * rated["fitted"]["count"]
            ),
            premiums,
            log_scores,
            tuple(self.entries),
            self.notes,
            np.empty(0, np.intp) if dropped is None else dropped.positions,
            len(self.tables.kept),
        )


def _full_likelihood(layout: ParameterLayout, params: Array, data: Portfolio) -> Array:
    copula = layout.spec.copula
    at = layout.indices(layout.dependence)
    full = layout.with_spec(estimator=FullLikelihood(), order=2, sev_fit=SeverityFit())
    # The fit may have fewer dependence parameters than the full likelihood, or more.
    values = copula.completed(params[at])[: len(full.dependence)]
    full_params = full.carried_over(layout, params)
    full_params[full.indices(full.dependence)] = copula.nearest_coherent(values)
    return Equations(full, data).objective_by_policy(full_params)
