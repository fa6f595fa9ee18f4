"""The speech feature extractors of transformers: one short class for each, in a file for each family."""
