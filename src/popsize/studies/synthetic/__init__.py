"""The synthetic people who stand in for the confidential records, and their raw registers."""
