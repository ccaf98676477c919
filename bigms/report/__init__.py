"""report.html and its charts, drawn from an output folder alone."""
