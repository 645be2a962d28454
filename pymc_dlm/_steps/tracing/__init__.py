"""From a PyMC model to a problem: the step's variables, and their densities on a tape."""
