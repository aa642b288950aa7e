"""Jets against numerical derivatives."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet, Variable
from sarmcrm.tests.helpers import central_differences

A, B = Variable("a"), Variable("b")


def expression(x):
    a, b = Jet(np.array([x[0]]), {A: 1.0}), Jet(np.array([x[1]]), {B: 1.0})
    quotient = jet.gammaln(a * b) / jet.sqrt(a + b)
    return quotient - jet.softplus(a - b) * jet.log(b) + jet.log_one_minus_exp(-a)


def gradient(x):
    first = expression(x).first
    return np.concatenate([first[A], first[B]])


@given(st.floats(0.3, 4), st.floats(0.3, 4))
def test_both_derivatives_are_exact(a, b):
    numerical = central_differences(lambda x: expression(x).value[0], [a, b])
    assert_allclose(gradient([a, b]), numerical, rtol=1e-5, atol=1e-7)
    second = expression([a, b]).second
    hessian = [[second[A, A][0], second[A, B][0]], [second[A, B][0], second[B, B][0]]]
    assert_allclose(hessian, central_differences(gradient, [a, b]), rtol=1e-5, atol=1e-7)
