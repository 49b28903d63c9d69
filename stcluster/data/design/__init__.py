"""From a formula and a panel to the arrays that a model takes."""
