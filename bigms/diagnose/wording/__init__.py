"""The diagnostics as text for a person to read."""
