"""What the user states and gets back, its flat form, and the KKT test."""
