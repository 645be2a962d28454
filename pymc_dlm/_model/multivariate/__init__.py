"""Models of many columns, each an ordinary DLM with named variables and priors of its own."""
