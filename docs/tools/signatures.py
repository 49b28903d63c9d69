"""Write each signature in docs/api.md from the code: python docs/tools/signatures.py

A row needs only a name in its first cell, as in ``| `stc.sample` | its meaning |``.
"""

import inspect
import pkgutil
import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "api.md"
FIRST_CELL = re.compile(r"^\| `(stc(?:luster)?\.[\w.]+)[^`]*` \|", re.MULTILINE)


class Written(str):
    """Text that a signature shows as it is."""

    __repr__ = str.__str__


def shown(parameter: inspect.Parameter) -> inspect.Parameter:
    default = parameter.default
    if isinstance(default, float):
        default = Written(float(f"{default:.4g}"))
    elif default is not parameter.empty:
        default = Written(repr(default).replace("'", '"'))
    return parameter.replace(annotation=parameter.empty, default=default)


def call(name: str) -> str:
    named = pkgutil.resolve_name(re.sub(r"^stc\.", "stcluster.", name))
    is_class = inspect.isclass(named)
    if is_class and issubclass(named, Warning):
        return name
    # The metaclass of NumPyro's distributions hides their arguments.
    parameters = list(inspect.signature(named.__init__ if is_class else named).parameters.values())
    listed = [shown(each) for each in parameters if each.name not in ("self", "validate_args")]
    return f"{name}{inspect.Signature(listed)}"


def with_signatures(page: str) -> str:
    return FIRST_CELL.sub(lambda cell: f"| `{call(cell[1])}` |", page)


if __name__ == "__main__":
    PAGE.write_text(with_signatures(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
