"""What a fit gives someone who does not use Python: a table, a map layer and a web page."""

from .exports import write_csv, write_geopackage
from .page import write_page
from .results import Outline, ReportOptions, Results

__all__ = ["Outline", "ReportOptions", "Results", "write_csv", "write_geopackage", "write_page"]
