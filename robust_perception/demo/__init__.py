"""`robust-perception demo`: simulated data, sent to the real nodes. One file a part."""
