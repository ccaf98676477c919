"""The stages of a run and their task graphs."""
