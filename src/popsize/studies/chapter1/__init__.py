"""Chapter 1: the foundations, and a census with a coverage survey."""
