import os

# Plots are drawn without a screen.
os.environ.setdefault("MPLBACKEND", "Agg")
