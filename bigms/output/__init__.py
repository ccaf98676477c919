"""The output folder and the text shown to the user."""
