"""Questions about a finished run: why a label, how risky, and what a larger sample would do."""
