"""`InteriorPoint`, and a variant for batches whose members all take each step together."""
