"""The job file: its model, loading and scenario grid."""
