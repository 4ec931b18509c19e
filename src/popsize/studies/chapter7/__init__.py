"""Chapter 7: from raw registers to an estimate."""
