"""Aurora's whole-word GMM-HMM: its graphs, the searches through them, and two ways to train it."""
