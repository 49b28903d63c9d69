"""What a fit gives someone who does not use Python: a table, a map layer and a web page."""

from stcluster.report.exports import write_csv, write_geopackage
from stcluster.report.page import write_page
from stcluster.report.results import ReportOptions, Results

__all__ = ["ReportOptions", "Results", "write_csv", "write_geopackage", "write_page"]
