"""Topics on which a lost message is lost data, whatever DDS keeps (docs/limits.md#delivery)."""
