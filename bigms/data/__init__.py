"""Source files, their types, and the row-wise expressions over them."""
