"""How the data relate to a DLM's Gaussian values: one class for each way."""
