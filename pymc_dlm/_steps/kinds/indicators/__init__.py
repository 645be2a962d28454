"""Indicators: the Bernoulli variables that switch a regression's columns on."""
