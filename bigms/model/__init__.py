"""The fitted model: its groups, their fits, and the labels that they give."""
