"""One command each. They import heavy modules only when called, so that --help is quick."""
