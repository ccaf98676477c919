"""The index formula, from its text to the regressors of cells and targets."""
