"""Runs one peer of `causal_impact`, in an environment of its own: python impact_peers.py NAME FILE.

The file has (start, tables), with y in a table's first column. It gets (lower, upper, seconds).
"""

import pickle
import sys
from pathlib import Path
from time import perf_counter

import pandas as pd


def pycausalimpact(data: pd.DataFrame, before: list[int], after: list[int]) -> list[float]:
    from causalimpact import CausalImpact

    found = CausalImpact(data, before, after, nseasons=[{"period": 7}], prior_level_sd=None)
    return found.summary_data.loc[["abs_effect_lower", "abs_effect_upper"], "average"].tolist()


def tfp_causalimpact(data: pd.DataFrame, before: list[int], after: list[int]) -> list[float]:
    import causalimpact

    # Its manual advises this prior for a level that drifts.
    model = causalimpact.ModelOptions(prior_level_sd=0.1, seasons=[causalimpact.Seasons(7)])
    found = causalimpact.fit_causalimpact(data, tuple(before), tuple(after), model_options=model)
    return found.summary.loc["average", ["abs_effect_lower", "abs_effect_upper"]].tolist()


def main() -> None:
    peer, path = globals()[sys.argv[1]], Path(sys.argv[2])
    (start, tables), rows = pickle.loads(path.read_bytes()), []
    for table in tables:
        data, began = pd.DataFrame(table).add_prefix("x"), perf_counter()
        rows.append([*peer(data, [0, start - 1], [start, len(data) - 1]), perf_counter() - began])
    path.write_bytes(pickle.dumps([list(map(float, row)) for row in rows]))


if __name__ == "__main__":
    main()
