"""The files that come with trained models, read into configurations of our own layers. One file is for each toolkit."""
