"""Find the sparsity pattern of a derivative: which of its entries can be other than zero."""
