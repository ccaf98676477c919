"""SQL expressions: their tree, their types, and their values for each row."""
