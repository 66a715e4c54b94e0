"""The optimisation methods: shared code in this folder, and a subfolder for each family."""
