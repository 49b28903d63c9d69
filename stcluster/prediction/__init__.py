"""From a fit and its model to new observations: predictions, validation and residuals."""
