"""The model: variables, factors, and their flat form. It knows no method and no file."""
