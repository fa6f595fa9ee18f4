"""The layer contract: batches, precision, checks, the base classes, chains and streaming state."""
