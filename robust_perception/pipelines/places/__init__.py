"""Place matching: choose scans, keep keyframes, propose and measure revisits, and draw the map."""
