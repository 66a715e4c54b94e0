"""Array helpers, tracing, and how a solve is compiled and batched."""
