"""Chapters 4 and 5: the usual residents whom three registers miss, when residence is partly unknown."""
