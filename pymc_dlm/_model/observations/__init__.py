"""How the data relate to a DLM's Gaussian values.

`protocol` has the interface, and `kinds` the table of the classes that fill it in: `censored`,
`boxcox`, `amounts` and `family`.
"""
