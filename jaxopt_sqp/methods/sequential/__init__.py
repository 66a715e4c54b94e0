"""`SQP` and `TrustRegionSQP`, with their steps to restore feasibility and to leave saddles."""
