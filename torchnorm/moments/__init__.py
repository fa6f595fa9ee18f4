"""Normalization of means, variances, higher moments and whole distributions."""
