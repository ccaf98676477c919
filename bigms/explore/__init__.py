"""A first look at a survey: what `bigms inspect` shows and `bigms init` writes."""
