"""Running a plan through time: the hours in order, a user's controller, and the built-in dispatcher."""
