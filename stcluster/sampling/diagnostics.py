"""The warnings about a fit's draws."""

from stcluster.fits import Fit
from stcluster.posterior.checks import find_problems


class SamplingWarning(UserWarning):
    """A sign that a fit's draws should not be trusted as they are."""


def diagnose(fit: Fit) -> list[str]:
    """One message for each kind of problem in a fit; empty if none is found.

    The checks are for divergences, low bulk ESS, high R-hat, chains that disagree on the
    partition, borders or a score that have not settled, rival modes that were not visited, and
    clusters that are empty or mostly single regions. ESS and R-hat cover ``lp`` and every posterior
    variable but ``label``. Of a variable with more than 128 entries they cover 128, evenly spaced;
    ``az.summary`` covers all.
    """
    return [problem.message for problem in find_problems(fit)]
