"""Matrix products whose tensors are block-sparse in conserved charges."""
