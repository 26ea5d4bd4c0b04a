"""Where the sensor is, from one scan to the next."""
