"""Run the members of a batch side by side, as an accelerator does."""
