"""Repeated samples from a known population, to measure how often bigms errs."""
