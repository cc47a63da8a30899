"""From the arguments of a call to checked steps. Nothing here changes a state."""
