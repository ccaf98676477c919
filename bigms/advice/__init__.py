"""What a careful reader of a run's results should know."""
