"""Standard errors, confidence regions and signs."""
