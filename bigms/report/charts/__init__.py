"""Plotly figures as plain dicts, since importing plotly takes longer than a small run."""
