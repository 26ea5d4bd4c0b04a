"""Several models in one set of rows."""
