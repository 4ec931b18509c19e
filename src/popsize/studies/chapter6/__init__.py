"""Chapter 6: the questions that the thesis leaves open."""
