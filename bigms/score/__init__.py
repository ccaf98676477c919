"""Labels new rows with a saved model."""
