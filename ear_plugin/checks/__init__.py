"""Every check of the data and of a result: outliers, cross-validation, residuals and the final check."""
