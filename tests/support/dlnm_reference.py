"""The four cross-bases whose values R's dlnm gave, each built from its description."""

import json

import pandas as pd

import stcluster as stc

CASES = {
    "a": {"lag": 8},
    "b": {
        "lag": 21,
        "argvar": {"fun": "bs", "degree": 2, "quantiles": [0.1, 0.75, 0.9]},
        "arglag": {"fun": "ns", "nk": 3, "spacing": "log"},
    },
    "c": {"lag": 15, "argvar": {"fun": "lin"}, "arglag": {"fun": "poly", "degree": 4}},
    "d": {
        "lag": 10,
        "argvar": {"fun": "thr", "thr.value": [10, 25]},
        "arglag": {"fun": "strata", "breaks": [1, 4]},
    },
}


class Reference:
    def __init__(self, shared, case):
        self.folder, self.case = shared / "reference" / "dlnm", case
        self.data = pd.read_csv(self.folder / "input.csv", index_col="date", parse_dates=True)
        self.spec = json.loads((self.folder / f"{case}_spec.json").read_text())
        self.basis = stc.crossbasis(self.data["temp"], **CASES[case])

    def table(self, name):
        return pd.read_csv(self.folder / f"{self.case}_{name}.csv", index_col=0)
