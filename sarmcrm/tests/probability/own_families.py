"""Families written as a user would write them."""

import numpy as np
from scipy import stats

from sarmcrm import families


class LogLogistic(families.SeverityFamily):
    shapes = ("power",)

    def logpdf(self, z, power):
        return stats.fisk.logpdf(z, power)

    def cdf(self, z, power):
        return stats.fisk.cdf(z, power)


class Geometric(families.CountFamily):
    def logpmf(self, n, mu):
        return n * np.log(mu) - (n + 1) * np.log1p(mu)

    def cdf(self, n, mu):
        return 1 - (mu / (1 + mu)) ** (n + 1)
