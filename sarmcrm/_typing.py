"""Type aliases shared by all layers."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
# A float or an array of them. A union would make the type checker reject NumPy's broadcasting.
Numeric: TypeAlias = Any
# Which rows to take from an array.
Selection: TypeAlias = Array | slice
ColumnName: TypeAlias = Hashable
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
