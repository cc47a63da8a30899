"""What a step is: the method, the state, rows, the two forms, and what can be read off them."""
