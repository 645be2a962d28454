"""The moves on variances that the interweaving samplers combine."""
