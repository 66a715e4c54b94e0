"""What the user states and gets back, and the user's functions as the solver calls them."""
