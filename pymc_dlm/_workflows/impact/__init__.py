"""`causal_impact`: the effect of an intervention, judged against a forecast from before it."""
