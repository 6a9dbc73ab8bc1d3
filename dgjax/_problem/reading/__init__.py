"""Reading a traced function as a sum of convex terms, by what its operations compute."""
