"""Chapter 3: linkage errors and erroneous captures."""
