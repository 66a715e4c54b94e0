"""Linear algebra with sparse matrices: their patterns, colourings and LDLᵀ factorisations."""
