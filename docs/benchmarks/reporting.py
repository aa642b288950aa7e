"""What the benchmark scripts share: options, parallel runs, and tables for the manual."""

import argparse
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm


def parser(description):
    arguments = argparse.ArgumentParser(description=description)
    default = Path(__file__).parent / "results"
    arguments.add_argument("--out", type=Path, default=default, help="folder for the tables")
    return arguments


def _quietly(function, cell, replication):
    warnings.simplefilter("ignore")
    # Every replication of every cell has a stream of its own, whatever the number of workers.
    rng = np.random.default_rng([replication, *str(sorted(cell.items())).encode()])
    return cell | function(rng, **cell)


def replicate(function, cells, replications, options):
    """One row for each replication of each cell, a dict of the function's keywords.

    The rows are also written to a file, for looking into a figure that surprises.
    """
    tasks = [
        joblib.delayed(_quietly)(function, cell, r) for r in range(replications) for cell in cells
    ]
    rows = joblib.Parallel(options.jobs, return_as="generator")(tasks)
    draws = pd.DataFrame(tqdm(rows, function.__name__, len(tasks), mininterval=2))
    options.out.mkdir(parents=True, exist_ok=True)
    draws.to_csv(options.out / f"draws-{function.__name__}.csv.gz", index=False)
    return draws


def rate(outcomes):
    """A share with its Monte Carlo error."""
    share = np.mean(outcomes)
    return share, np.sqrt(share * (1 - share) / len(outcomes))


def write_table(rows, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame(rows)
    table.to_csv(path, index=False)
    print(f"\n{path.name}\n{table.to_string(index=False)}")
