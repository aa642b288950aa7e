"""Draw the README's picture: pooled claims follow F_Y, not the severity margin F_X."""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import sarmcrm

law = sarmcrm.SarmanovCRM(stats.poisson(0.5), stats.expon(scale=100), theta01=0.72)
_, claims = law.rvs(1_000_000, rng=0)
x = np.linspace(0, 450, 300)

figure = Figure(figsize=(6.4, 3.4), layout="constrained")
ax = figure.add_subplot(xlabel="claim amount", ylabel="share of claims below it")
pooled = np.searchsorted(np.sort(claims["amount"]), x) / len(claims)
ax.plot(x, law.severity.cdf(x), color="#D55E00", label="the true severity $F_X$, mean 100")
ax.plot(
    x,
    pooled,
    color="#BBBBBB",
    lw=6,
    label=f"pooled claims (simulated), mean {claims['amount'].mean():.1f}",
)
ax.plot(
    x,
    law.observed.cdf(x),
    "--",
    color="#0072B2",
    label=f"the model's $F_Y$, mean {law.observed.mean():.2f}",
)
ax.legend(frameon=False, loc="lower right")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "size-bias.png", dpi=110)
