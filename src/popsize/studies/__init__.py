"""What only the book needs: a package for each chapter, the ledger, and the synthetic people.

The chapters share `published` (the printed counts), `quoted` (figures that the thesis takes as given) and
`presentation`.
"""
