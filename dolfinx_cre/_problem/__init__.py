"""The only code that reads the user's forms, solution and boundary conditions."""
