"""`robust-perception play`."""
