"""Connected digits in noise, after the Aurora-2 protocol."""
