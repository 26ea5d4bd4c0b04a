"""The `robust-perception` command."""
