"""Rerun the simulation study of Blier-Wong's paper: tables 2 to 5 and the bias figure.

Each of our figures has its Monte Carlo error in brackets. A star marks one that is more than two
combined errors from the paper's, whose own error is inferred from its number of replications.
"""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from reporting import parser, rate, replicate, write_table
from scipy import optimize, stats

import sarmcrm

CRITICAL = stats.chi2.isf(0.05, 1)
TRUTH = {"alpha": 2.0, "beta": 1.0}
THETA = 0.36
PAPER_GRID, PAPER_COHERENT = 1000, 5000  # its numbers of replications
# By lambda and parameter: the naive bias's range, and the largest composite bias.
TABLE_2 = {
    (2, "alpha"): (-0.069, 0.209, 0.0040),
    (5, "alpha"): (-0.049, 0.119, 0.0020),
    (10, "alpha"): (-0.037, 0.079, 0.0004),
    (2, "beta"): (-0.014, 0.041, 0.0042),
    (5, "beta"): (-0.014, 0.023, 0.0006),
    (10, "beta"): (-0.013, 0.015, 0.0003),
}
TABLE_3 = {500: (0.0184, 0.0185), 2000: (0.0093, 0.0093), 10_000: (0.0042, 0.0042)}
MEANS, THETAS = (2, 5, 10), (-0.5, 0, 0.25, 0.5, 0.8)
CELLS = [(2, 2000), (2, 10_000), (10, 2000), (10, 10_000)]
TABLE_4 = {
    "cover lambda": (0.946, 0.949, 0.949, 0.951),
    "cover alpha": (0.927, 0.943, 0.951, 0.954),
    "cover beta": (0.949, 0.955, 0.949, 0.949),
    "cover theta01": (0.940, 0.976, 0.963, 0.978),
    "cover theta01, atanh scale": (0.940, 0.976, 0.963, 0.978),
    "cover theta12, first": (0.951, 0.954, 0.951, 0.947),
    "cover theta12, all": None,
    "size T012, first": (0.048, 0.049, 0.049, 0.049),
    "size T012, first, unconstrained": (0.048, 0.049, 0.049, 0.049),
    "size T012, all": None,
    "power T12, first": (0.740, 1.0, 1.0, 1.0),
    "power T12, all": None,
}
TABLE_5 = {
    "cover theta01, policy": (0.948, 0.955, 0.951, 0.949),
    "cover theta01, claim": (0.929, 0.937, 0.839, 0.843),
    "error ratio": (0.93, 0.93, 0.72, 0.72),
}


def true_law(mean, theta01):
    return sarmcrm.SarmanovCRM(stats.poisson(mean), stats.gamma(2), theta01, abs(theta01), 0)


def limiting_error(size):
    """Table 3 by the central limit theorem: the naive estimate is the sample mean of S."""
    laws = [true_law(*cell) for cell in product(MEANS, THETAS)]
    errors = np.array([np.sqrt(law.var() / size) / law.mean() for law in laws])
    return optimize.brentq(lambda x: stats.halfnorm.cdf(x / errors).mean() - 0.5, 0, 1)


def simulate(rng, mean, size, theta01):
    """The true law, and a function that builds any estimator on one book drawn from it."""
    law = true_law(mean, theta01)
    policies, claims = law.rvs(size, rng)
    arguments = {"sev_formula": "amount ~ 1", "claims": claims, "on": "policy_id"}
    return law, lambda model, **options: model.from_formula(
        "n ~ 1", policies, **arguments, **options
    )


def grid(rng, mean, size, theta01):
    law, build = simulate(rng, mean, size, theta01)
    fits = {
        "naive": build(sarmcrm.MarginFirstCRM).fit(),
        "composite": build(sarmcrm.CompositeCRM).fit(),
    }
    row = {"failed": not all(fit.converged for fit in fits.values())}
    for name, fit in fits.items():
        estimate = fit.natural_params()["estimate"]
        row |= {f"{name} {p}": estimate[p] - truth for p, truth in TRUTH.items()}
        plug_in = estimate["lambda"] * estimate["alpha"] / estimate["beta"]
        total = plug_in if name == "naive" else fit.get_distribution().mean()
        row[f"{name} total"] = abs(total / law.mean() - 1)
    return row


def unconstrained_statistic(fit):
    """The Wald statistic of theta012 = 0 at the root of the scores, admissible or not."""
    model = fit.model
    root = optimize.root(model.score, fit.params.to_numpy(), jac=model.hessian)
    influence = np.linalg.solve(model.hessian(root.x), model.score_obs(root.x).T)[-1]
    return root.x[-1] ** 2 / (influence @ influence) if root.success else np.nan


def atanh_statistic(fit):
    """The Wald statistic of the true theta01, had the fit been in terms of atanh(theta01)."""
    estimate = np.clip(fit.params["theta01"], -1 + 1e-12, 1 - 1e-12)
    stretch = (np.arctanh(estimate) - np.arctanh(THETA)) * (1 - estimate**2) / (estimate - THETA)
    return fit.wald_test({"theta01": THETA}).statistic * stretch**2


def coherent(rng, mean, size):
    _, build = simulate(rng, mean, size, THETA)
    fits = {pairs: build(sarmcrm.StepwiseCRM, pairs=pairs).fit() for pairs in ("first", "all")}
    fits["composite"] = build(sarmcrm.CompositeCRM).fit()
    fits["claim"] = build(sarmcrm.StepwiseCRM, order=1).fit(cov_type="claim")

    def rejects(fit, name, value):
        # As in the paper, the statistic meets chi-squared even where the estimate is on a boundary.
        return fits[fit].wald_test({name: value}).statistic > CRITICAL

    natural = fits["composite"].natural_params()
    row = {
        f"cover {name}": (natural.estimate[name] - truth) ** 2
        < CRITICAL * natural.std_err[name] ** 2
        for name, truth in {"lambda": mean, **TRUTH}.items()
    }
    row["cover theta01"] = not rejects("composite", "theta01", THETA)
    row["cover theta01, atanh scale"] = atanh_statistic(fits["composite"]) < CRITICAL
    unconstrained = unconstrained_statistic(fits["first"])
    row["size T012, first, unconstrained"] = unconstrained > CRITICAL
    for pairs in ("first", "all"):
        row[f"cover theta12, {pairs}"] = not rejects(pairs, "theta12", THETA)
        row[f"size T012, {pairs}"] = rejects(pairs, "theta012", 0)
        row[f"power T12, {pairs}"] = rejects(pairs, "theta12", 0)
    return row | {
        "cover theta01, policy": not rejects("first", "theta01", THETA),
        "cover theta01, claim": not rejects("claim", "theta01", THETA),
        "error ratio": fits["claim"].bse["theta01"] / fits["first"].bse["theta01"],
        "failed": np.isnan(unconstrained) or not all(fit.converged for fit in fits.values()),
        "on a boundary": any(fit.on_boundary for fit in fits.values()),
    }


def median(values):
    """The median, and its error from the order statistics two standard errors to either side."""
    margin = min(1 / np.sqrt(len(values)), 0.5)
    low, middle, high = np.quantile(values, [0.5 - margin, 0.5, 0.5 + margin])
    return middle, (high - low) / 4


def beside(ours, paper, decimals, runs_ratio, rounding=None):
    value, error = ours
    text = f"{value:.{decimals}f} ({error:.{decimals}f})"
    if paper is None:
        return text
    slack = 2 * error * np.sqrt(1 + runs_ratio) + (rounding or 10.0**-decimals / 2)
    return f"{text} / {paper:g}{' *' if abs(value - paper) > slack else ''}"


def report_grid(draws, replications, out):
    ratio, good = replications / PAPER_GRID, draws[~draws.failed]
    largest = good[good["size"] == 10_000]
    rows = []
    for (mean, name), (low, high, worst) in TABLE_2.items():
        cells = largest[largest["mean"] == mean].groupby("theta01")
        naive, composite = (
            [median(c[f"{fit} {name}"]) for _, c in cells] for fit in ("naive", "composite")
        )
        rows.append(
            {
                "lambda": mean,
                "parameter": name,
                "naive, lowest": beside(min(naive), low, 3, ratio),
                "naive, highest": beside(max(naive), high, 3, ratio),
                "composite, largest": beside(
                    max((abs(b), e) for b, e in composite), worst, 4, ratio
                ),
            }
        )
    write_table(rows, out / "table2.csv")
    rows = [
        {"m": size}
        | {
            fit: beside(median(good.loc[good["size"] == size, f"{fit} total"]), figure, 4, ratio)
            for fit, figure in zip(("naive", "composite"), figures)
        }
        | {
            "in theory": f"{limiting_error(size):.4f}",
            "books": (draws["size"] == size).sum(),
            "failed": draws.failed[draws["size"] == size].sum(),
        }
        for size, figures in TABLE_3.items()
    ]
    write_table(rows, out / "table3.csv")

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    for name, ax in zip(TRUTH, figure.subplots(1, 2)):
        for (fit, colour), (mean, style) in product(
            {"naive": "#D55E00", "composite": "#0072B2"}.items(), {2: "-", 5: "--", 10: ":"}.items()
        ):
            bias = largest[largest["mean"] == mean].groupby("theta01")[f"{fit} {name}"].median()
            ax.plot(bias, style, color=colour, marker=".", label=rf"{fit}, $\lambda$ = {mean}")
        ax.set(xlabel=r"$\theta_{01}$", ylabel=rf"median bias of $\hat\{name}$")
    figure.axes[0].legend(frameon=False, fontsize="small")
    figure.savefig(out / "bias.png", dpi=110)


def report_coherent(draws, replications, out):
    for table, name in ((TABLE_4, "table4.csv"), (TABLE_5, "table5.csv")):
        columns = {}
        for i, (mean, size) in enumerate(CELLS):
            cell = draws[(draws["mean"] == mean) & (draws["size"] == size)]
            good, ratio, column = cell[~cell.failed], replications / PAPER_COHERENT, {}
            for measure, paper in table.items():
                values, is_rate = good[measure], measure != "error ratio"
                ours = rate(values) if is_rate else (values.mean(), values.sem())
                column[measure] = beside(
                    ours, paper and paper[i], 3, ratio, None if is_rate else 0.005
                )
            if table is TABLE_4:
                column |= {
                    "failed": cell.failed.sum(),
                    "on a boundary": cell["on a boundary"].sum(),
                }
            columns[f"lambda {mean}, m {size}"] = column
        write_table(pd.DataFrame(columns).rename_axis("measure").reset_index(), out / name)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--grid", type=int, default=200, help="replications on the grid")
    arguments.add_argument("--coherent", type=int, default=1000, help="those of the coherent model")
    arguments.add_argument("--jobs", type=int, default=-1)
    options = arguments.parse_args()
    if options.grid:
        factors = product(MEANS, TABLE_3, THETAS)
        cells = [dict(zip(("mean", "size", "theta01"), cell)) for cell in factors]
        report_grid(replicate(grid, cells, options.grid, options), options.grid, options.out)
    if options.coherent:
        cells = [{"mean": mean, "size": size} for mean, size in CELLS]
        draws = replicate(coherent, cells, options.coherent, options)
        report_coherent(draws, options.coherent, options.out)
