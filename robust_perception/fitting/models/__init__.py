"""What each family of models declares to `auto` and to the verdict."""
