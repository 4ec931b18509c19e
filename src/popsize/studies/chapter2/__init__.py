"""Chapter 2: dependence between registers."""
