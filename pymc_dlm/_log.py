"""The package's logger."""

import logging

# A child of PyMC's logger, so that its lines show beside PyMC's own and are silenced with them.
log = logging.getLogger("pymc.dlm")
