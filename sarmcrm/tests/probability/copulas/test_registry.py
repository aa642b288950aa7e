"""The manual's recipe for a new copula, against the built-in one whose mathematics it borrows."""

from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm._probability.copulas import registry
from sarmcrm._probability.copulas.copula import Copula
from sarmcrm._probability.copulas.sarmanov import Sarmanov
from sarmcrm.kernels import FGM
from sarmcrm.tests.helpers import ignoring, paper_book, plain_model, reopened

KNOWN = Sarmanov(FGM(), FGM())


def borrowed(member):
    return lambda self, *args: getattr(KNOWN, member)(*args)


# It is no subclass of a built-in copula, but borrows one's mathematics, so its answers are known.
Novel = type(
    "Novel",
    (Copula,),
    {member: borrowed(member) for member in Copula.__abstractmethods__}
    | {"name": "novel", "title": "Novel", "max_order": 2}
    | {"step_names": lambda self, order: ("tau01",) if order == 1 else ("tau12", "tau012")},
)


def test_a_copula_that_is_only_registered_works_throughout(monkeypatch):
    monkeypatch.setitem(registry._WITHOUT_KERNELS, "novel", Novel)
    book = paper_book(size=1500)
    with ignoring():
        new, old = (
            plain_model(*book, copula=name, among="claims").fit() for name in ("novel", "sarmanov")
        )
        assert_allclose(new.params, old.params, atol=1e-6)
        assert_allclose(new.bse, old.bse, rtol=1e-4)
        assert "tau01" in sarmcrm.compare_fits([new, old]).index
        assert "tau01" in sarmcrm.rank_fits([new, old])
        assert "Novel collective risk model" in new.summary().as_text()
        ours, theirs = (results.get_distribution() for results in (reopened(new), old))
        assert_allclose(
            [ours.var(), ours.aggregate().ppf(0.99)],
            [theirs.var(), theirs.aggregate().ppf(0.99)],
            rtol=1e-4,
        )
