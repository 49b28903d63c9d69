"""The sampler's diagnostics in plain words."""

from typing import NamedTuple
from xml.etree.ElementTree import Element

from stcluster.figures.overviews import traces
from stcluster.fits import group, optional_group
from stcluster.posterior.checks import Check, find_problems, label_checks

from .markup import folded, picture, section, table, tag
from .results import Results

UNSOUND, CAUTION, PASSED = "Failed", "Caution", "Passed"


class Finding(NamedTuple):
    question: str
    outcome: str
    meaning: str
    message: str = ""


WORDING = {
    Check.ENOUGH_DRAWS: Finding(
        "Were there enough draws to check?",
        UNSOUND,
        "The run is too short to tell whether it worked. It needs many more draws.",
    ),
    Check.RHAT: Finding(
        "Did the calculation settle on one answer?",
        UNSOUND,
        "Separate attempts, or the start and end of one, gave different answers for some "
        "quantities. The numbers may change in a longer run, which needs more warm-up and more "
        "draws.",
    ),
    Check.ESS: Finding(
        "Did it run long enough to be precise?",
        CAUTION,
        "Some estimates, and above all the ends of their intervals, would shift if the "
        "calculation were repeated. More draws would steady them.",
    ),
    Check.DIVERGENCES: Finding(
        "Did it run without numerical trouble?",
        CAUTION,
        "Some steps of the calculation broke down, so it may have missed plausible answers and the "
        "results may be biased. It should be repeated with smaller steps (a higher target_accept).",
    ),
    Check.CHAINS_AGREE: Finding(
        "Did separate attempts find the same clusters?",
        UNSOUND,
        "They grouped some places differently. The map shows a compromise, and other groupings may "
        "fit about as well. A longer run may settle it.",
    ),
    Check.BORDERS: Finding(
        "Did the boundaries between clusters settle?",
        UNSOUND,
        "Separate attempts, or the start and end of one, drew some boundaries far more often than "
        "others did. How sure the map seems in those places may change in a longer run.",
    ),
    Check.SCORE: Finding(
        "Had the search for better groupings levelled off?",
        UNSOUND,
        "Some attempts, or parts of one, found groupings that fit better than the rest did. The "
        "best ones may not have been reached yet. It needs a longer warm-up.",
    ),
    Check.RIVAL_MODES: Finding(
        "Did it weigh every grouping that it found?",
        UNSOUND,
        "It found quite different groupings that fit about as well, but could not move between "
        "them. The map may show only one. A longer run, or fewer clusters, may settle it.",
    ),
    Check.FINITE: Finding(
        "Were all results proper numbers?",
        UNSOUND,
        "Some were infinite or undefined. Look for extreme or mistyped values in the data.",
    ),
    Check.CLUSTER_FITS: Finding(
        "Could every grouping be scored?",
        CAUTION,
        "Some groupings were passed over because they could not be scored. Look for extreme "
        "values in the data.",
    ),
    Check.EMPTY_CLUSTERS: Finding(
        "Does every cluster have members?",
        CAUTION,
        "Some are empty, so their curves say nothing about the data. Fewer clusters would do.",
    ),
    Check.SINGLE_REGIONS: Finding(
        "Do the clusters simplify the map?",
        CAUTION,
        "Most regions stand alone, since the data can tell them apart. A run with a limit on the "
        "number of clusters would give a broader picture.",
    ),
}


def findings(results: Results) -> list[Finding]:
    """What went wrong, worst first, and then the main checks that were made and passed."""
    failed = dict(find_problems(results.fit))
    found = [WORDING[check]._replace(message=message) for check, message in failed.items()]
    if results.attrs.get("interrupted"):
        meaning = "It was stopped early, so the results rest on fewer draws than were planned."
        found.append(Finding("Did the run finish?", CAUTION, meaning))

    posterior = group(results.fit, "posterior")
    made = [] if Check.ENOUGH_DRAWS in failed else [Check.RHAT, Check.ESS]
    if "diverging" in optional_group(results.fit, "sample_stats"):
        made.append(Check.DIVERGENCES)
    if posterior.sizes.get("chain", 1) < 2:
        meaning = "There was one chain, so a wrong answer that it kept to would go unnoticed."
        found.append(Finding("Were there separate attempts to compare?", CAUTION, meaning))
    made += label_checks(results.fit)
    found.sort(key=lambda finding: finding.outcome != UNSOUND)
    passed = [check for check in made if check not in failed]
    return found + [Finding(WORDING[check].question, PASSED, "Yes.") for check in passed]


def verdict(found: list[Finding]) -> Element:
    """The banner at the top of the page."""
    outcomes = {finding.outcome for finding in found}
    if UNSOUND in outcomes:
        outcome, lead = UNSOUND, "Do not rely on these results yet."
        rest = "The calculation failed some of its checks."
    elif CAUTION in outcomes:
        outcome, lead = CAUTION, "Read these results with care."
        rest = "The calculation's checks found some weaknesses."
    else:
        outcome, lead = PASSED, "The calculation passed its checks."
        rest = "That does not prove that the model suits the data."
    link = tag("a", "See the checks.", href="#checks")
    return tag("p", tag("strong", lead), f" {rest} ", link, class_=f"verdict {outcome.lower()}")


def checks_section(results: Results, found: list[Finding]) -> Element:
    sizes = group(results.fit, "posterior").sizes
    chains, draws = sizes.get("chain", 1), sizes.get("draw", 1)
    attempts = "one attempt (a chain)" if chains == 1 else f"{chains} separate attempts (chains)"
    rows: list[list[Element | str]] = []
    for question, outcome, meaning, message in found:
        detail = [folded("For the analyst", message)] if message else []
        badge = tag("span", outcome, class_=f"badge {outcome.lower()}")
        rows.append([question, badge, tag("div", meaning, *detail)])
    content = section(
        "Can the calculation be trusted?",
        "The results come from simulating many plausible answers, called draws. This run made "
        f"{attempts} of {draws:,} draws. The checks ask whether that simulation worked. They "
        "cannot tell whether the data are right or the model is suitable.",
        table(["Check", "Outcome", "What it means"], rows),
    )
    if "lp" in optional_group(results.fit, "sample_stats"):
        caption = (
            "Each colour is one chain, and lp scores how well a draw fits. In a sound run the "
            "colours overlap in a level band, with no drift."
        )
        course = picture(traces(results.fit), "The course of the simulation", caption)
        content.append(course)
    content.set("id", "checks")
    return content
