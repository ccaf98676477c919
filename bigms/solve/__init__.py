"""From signs to bounds and labels."""
