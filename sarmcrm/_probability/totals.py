"""The former name of the folder `aggregate`, which pickles of an `Aggregate` may still use."""

import sys

from sarmcrm._probability.aggregate import aggregate, unseen

sys.modules[f"{__name__}.aggregate"] = aggregate
sys.modules[f"{__name__}.unseen"] = unseen
