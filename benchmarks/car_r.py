"""The CAR benchmark's model in R's CARBayesST, whose default priors are the benchmark's."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
from car import COVARIATES, read
from common import Row, row_of

CHAINS, BURN_IN, ITERATIONS, THINNING = 2, 4000, 44_000, 10
# The time is that of the fitting calls, without starting R or reading the data.
SCRIPT = f"""
cells <- read.csv("cells.csv")
W <- unname(as.matrix(read.table("neighbours.txt")))
formula <- observed ~ offset(log(expected)) + {" + ".join(COVARIATES)}
fit_chain <- CARBayesST::ST.CARanova
seconds <- 0
for (chain in 1:{CHAINS}) {{
  set.seed(chain)
  spent <- system.time(fit <- fit_chain(
    formula, family = "poisson", data = cells, W = W, interaction = TRUE,
    burnin = {BURN_IN}, n.sample = {ITERATIONS}, thin = {THINNING}, verbose = FALSE
  ))
  seconds <- seconds + spent[["user.self"]] + spent[["sys.self"]]
  draws <- cbind(fit$samples$beta, fit$samples$tau2, fit$samples$rho)
  write.table(draws, paste0(chain, ".txt"), row.names = FALSE, col.names = FALSE)
}}
cat(seconds, sum(gc()[, 6]) / 1024, file = "costs.txt")
"""


def is_installed() -> bool:
    probe = ["Rscript", "-e", "library(CARBayesST)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def peer() -> Row:
    panel, graph = read()
    cells = panel[["observed", "expected", *COVARIATES]].to_dataframe(["time", "region"])
    neighbours = nx.to_numpy_array(graph, panel.region.values.tolist(), weight=None)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cells.to_csv(folder / "cells.csv")
        np.savetxt(folder / "neighbours.txt", neighbours, fmt="%d")
        (folder / "fit.R").write_text(SCRIPT)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True)
        draws = np.stack([np.loadtxt(folder / f"{chain + 1}.txt") for chain in range(CHAINS)])
        seconds, peak_gb = np.loadtxt(folder / "costs.txt")
    row = row_of("CARBayesST", seconds, {"scalars": draws}, 0)
    row.divergences, row.compiling, row.peak_gb = None, 0.0, peak_gb
    return row
